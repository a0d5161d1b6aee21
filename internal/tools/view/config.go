package view

import (
	"cmp"
	"fmt"
	"io"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Summary is how a config was understood. It holds no secret.
type Summary struct {
	Node       string             `json:"node"`
	DataDir    string             `json:"data_dir"`
	Pool       string             `json:"pool,omitempty"`
	ISCSI      string             `json:"iscsi"`
	Admin      string             `json:"admin"`
	Listen     string             `json:"cluster,omitempty"`
	PeerListen string             `json:"peer,omitempty"`
	Join       []string           `json:"join,omitempty"`
	Memory     int64              `json:"memory"`
	CacheDisk  string             `json:"cache_disk,omitempty"`
	Volumes    []api.CreateVolume `json:"volumes"`
}

// Summarize picks from a config what a person would want to confirm.
func Summarize(c *conf.Config) Summary {
	s := Summary{
		Node: c.Node, DataDir: c.DataDir, Pool: c.Pool, ISCSI: c.ISCSI.Listen, Admin: c.Admin.Listen,
		Memory: int64(c.Cache.Memory), CacheDisk: c.Cache.Disk.Path, Volumes: []api.CreateVolume{},
	}
	if c.Cluster != nil {
		s.Listen, s.PeerListen, s.Join = c.Cluster.Listen, c.Cluster.PeerListen, c.Cluster.Join
	}
	for _, v := range c.Volumes {
		s.Volumes = append(s.Volumes, api.CreateVolume{
			Name: v.Name, Backend: v.Backend, Format: v.Format, Size: v.Size, ReadOnly: v.ReadOnly,
			SectorSize: v.SectorSize, DiskNode: v.DiskNode, Settings: catalog.WithoutSecrets(v.Settings),
		})
	}
	return s
}

// Config prints a config's summary.
func Config(w io.Writer, s Summary) {
	t := newTable(w)
	t.field("Node", s.Node)
	t.field("Data", s.DataDir)
	t.field("Pool", s.Pool)
	t.field("iSCSI", s.ISCSI)
	t.field("Admin", s.Admin)
	t.field("Cluster", cmp.Or(join(s.Listen, s.PeerListen), "none; the node runs alone"))
	t.field("Joins", join(s.Join...))
	t.field("Cache", join(text.Bytes(s.Memory)+" of RAM", s.CacheDisk))
	t.end()
	if len(s.Volumes) == 0 {
		return
	}
	fmt.Fprintln(w)
	t = newTable(w, "VOLUME", "BACKEND", "SIZE", "ACCESS", "SETTINGS")
	for _, v := range s.Volumes {
		t.row(v.Name, v.Backend, when(v.Size > 0, text.Bytes(int64(v.Size))), access(v.Settings),
			join(v.Format, when(v.ReadOnly, "read-only"), when(v.DiskNode != "", "on node "+v.DiskNode), settings(v.Settings),
				when(len(v.Schedules) > 0, fmt.Sprint("schedules ", v.Schedules))))
	}
	t.end()
}
