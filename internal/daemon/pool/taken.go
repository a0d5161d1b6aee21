package pool

import (
	"os"
	"syscall"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// Taken is the bytes of storage that a located layer takes. It hangs if the storage does.
func (r *Router) Taken(layer catalog.Layer) (int64, error) {
	switch d, a, err := r.deviceOf(layer); {
	case err != nil:
		return 0, err
	case d != nil:
		file, err := d.Open(layer.ID, a, backend.Options{ReadOnly: true})
		if err != nil {
			return 0, err
		}
		defer file.Close()
		return mappedBytes(file.(backend.Mapper), file.Size())
	case !IsFile(layer.Backend):
		return layer.Size, nil
	}
	info, err := os.Stat(layer.Backend)
	if err != nil {
		return 0, err
	}
	const statBlock = 512
	return info.Sys().(*syscall.Stat_t).Blocks * statBlock, nil
}

func mappedBytes(file backend.Mapper, size int64) (total int64, err error) {
	for off := int64(0); off < size; {
		run, mapped, err := file.Mapped(off, size-off)
		if err != nil {
			return 0, err
		}
		if off += run; mapped {
			total += run
		}
	}
	return total, nil
}
