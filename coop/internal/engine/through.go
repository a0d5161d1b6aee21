package engine

import (
	"context"
	"errors"
	"time"

	"github.com/cardd/cardd/backend"
)

type Cache struct{ config Config }
type Disk struct{ backend.Disk }
type Copy struct{}

func New(c Config) (*Cache, error)                                  { return &Cache{c}, nil }
func (c *Cache) Close() error                                       { return nil }
func (c *Cache) Sealed(_ [16]byte, d backend.Disk, _ Options) *Disk { return &Disk{d} }
func (c *Cache) Open(_ [16]byte, _ uint64, d backend.Disk, _ Options, _ []byte) *Disk {
	return &Disk{d}
}
func (c *Cache) NewCopy() *Copy { return &Copy{} }
func (c *Cache) Drop([16]byte)  {}
func (c *Cache) DropAll()       {}
func (c *Cache) Serve(context.Context, string, []byte, []byte) ([]byte, error) {
	return nil, errors.ErrUnsupported
}
func (c *Cache) TryServe(string, []byte, []byte) ([]byte, bool) { return nil, false }
func (c *Cache) Advert() string                                 { return "" }
func (c *Cache) SetPeers(map[string]string)                     {}
func (c *Cache) SetDraining(context.Context, bool) error        { return nil }
func (c *Cache) Stats() Stats                                   { return Stats{} }
func (c *Cache) Conditions() Conditions                         { return Conditions{BlockSize: 4096, Memory: c.config.Memory} }
func (d *Disk) ReadCached([]byte, int64) bool                   { return false }
func (d *Disk) Mapped(off, n int64) (int64, bool, error) {
	if m, ok := d.Disk.(backend.Mapper); ok {
		return m.Mapped(off, n)
	}
	return n, true, nil
}
func (d *Disk) SetOptions(Options)                                            {}
func (d *Disk) Close() error                                                  { return nil }
func (d *Disk) Handover() []byte                                              { return nil }
func (d *Disk) Seal()                                                         {}
func (d *Disk) Load(context.Context, int64, int64, time.Duration) error       { return nil }
func (d *Disk) LoadRemote(context.Context, int64, int64, time.Duration) error { return nil }
func (d *Disk) Resident(int64, int64) bool                                    { return false }
func (d *Disk) Caches() bool                                                  { return false }
func (d *Disk) Cooperates() bool                                              { return false }
func (*Copy) ReadCached([]byte, int64) bool                                   { return false }
func (*Copy) Fill([]byte, int64)                                              {}
func (*Copy) Invalidate(off, length int64)                                    {}
func (*Copy) Close()                                                          {}
