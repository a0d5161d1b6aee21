package transfer

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
)

// CheckVacant fails with fs.ErrExist if anything has the name path.
func CheckVacant(path string) error {
	if new(pool.Directory).Exists(catalog.Layer{Backend: path}) {
		return &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
	}
	return nil
}

// WriteFile copies an image to a new, sparse, raw or qcow2 file, which gets the
// name path only once it is whole and durable. It is for commands: a node must
// not wait for storage without a deadline.
func WriteFile(path, format string, from Source, step Step) error {
	if err := CheckVacant(path); err != nil {
		return err
	}
	files, image := new(pool.Directory), catalog.Layer{Backend: path, Format: format}
	draft, discard := files.DraftExport(image)
	defer discard()
	draft.Size = from.Size()
	if err := files.Create(draft, catalog.Layer{}); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	out, err := files.Open(draft, backend.Options{})
	if err != nil {
		return err
	}
	if format == catalog.Qcow2 {
		file := out
		if out, err = backend.OpenQcow2(file, nil, false); err != nil {
			return errors.Join(err, file.Close())
		}
	}
	if err = Fill(out, from, step); err == nil {
		err = out.Flush()
	}
	if err = errors.Join(err, out.Close()); err != nil {
		return err
	}
	return files.Publish(image, draft)
}
