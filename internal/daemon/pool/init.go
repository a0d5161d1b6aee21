package pool

import (
	"errors"
	"io/fs"
	"os"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool/device"
)

// Init makes a device a pool. Without force it refuses one that holds anything known.
func Init(target string, force bool) (api.PoolSpace, error) {
	if info, err := os.Stat(target); err == nil && info.IsDir() {
		return api.PoolSpace{}, api.Errorf(api.ErrInvalid, "%s is a directory, which needs no init; just name it as `pool` in the config", target)
	}
	made, err := device.Init(target, force)
	if errors.Is(err, fs.ErrNotExist) {
		return api.PoolSpace{}, api.Errorf(api.ErrInvalid, "%w; name a block device or nbd://HOST:PORT[/EXPORT]", err)
	} else if err != nil {
		return api.PoolSpace{}, err
	}
	size := int64(made.Usable()) * made.ExtentSize
	return api.PoolSpace{ID: made.ID.String(), Path: target, Size: size, Free: size}, nil
}
