package fitness

import (
	"strings"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool/device"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// ExaminePool is Examine for a pool on a device. It writes nothing.
func ExaminePool(location string, use backend.Use) []api.Finding {
	err := stall.Do(location, Limit, func() error {
		d := device.Offline(location)
		defer d.Close()
		_, err := d.ID()
		return err
	})
	if err != nil {
		return []api.Finding{Failure(err, "connect the device, and let the user who runs cardd read and write it")}
	}
	findings := Examine(location, use)
	for i, f := range findings {
		// A pool has no disk node, and the kill timer covers what a reservation would.
		findings[i].Fix = strings.TrimSuffix(f.Fix, ", or set `disk_node`")
		findings[i].Detail = strings.Replace(f.Detail, "so nothing stops a late write", "so only the kill timer stops a late write", 1)
	}
	return findings
}
