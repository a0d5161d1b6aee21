package doctor

import (
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
)

// Formats checks the header of each file that is declared as qcow2.
func Formats(c *conf.Config) error {
	var all []error
	for _, v := range c.Volumes {
		if v.Format != catalog.Qcow2 || v.DiskNode != "" && v.DiskNode != c.Node || !pool.IsFile(v.Backend) {
			continue
		}
		if err := checkQcow2(v.Backend); err != nil {
			all = append(all, fmt.Errorf("%s: volume %s: %s: %w", c.Where("volumes."+v.Name+".format"), v.Name, v.Backend, err))
		}
	}
	return errors.Join(all...)
}

func checkQcow2(path string) error {
	file, err := backend.Open(path, backend.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err = backend.InspectQcow2(file); errors.Is(err, backend.ErrNotQcow2) {
		return fmt.Errorf("%w; if it is a raw image, set `format: raw`", err)
	}
	return err
}
