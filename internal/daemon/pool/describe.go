package pool

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const (
	// MaxDescription bounds one copy of a pool's description.
	MaxDescription = 32 << 20
	// descriptionSuffix follows the name of the node that writes a copy.
	descriptionSuffix = ".volumes"
)

// ErrNone is the error of Descriptions on a node that has no pool.
var ErrNone = errors.New("there is no pool")

func descriptionPath(dir, node string) string {
	return filepath.Join(dir, notesDir, node+descriptionSuffix)
}

// Describe implements Pool.
func (d *Directory) Describe(description []byte) error {
	dir := d.Path()
	if len(description) > MaxDescription {
		return fmt.Errorf("the description has %d bytes, and a pool takes %d", len(description), MaxDescription)
	}
	if _, err := d.check(dir); err != nil {
		return err
	}
	if err := writeWhole(descriptionPath(dir, d.node), description, os.Rename); err != nil {
		return err
	}
	return syncDir(filepath.Join(dir, notesDir))
}

// Descriptions implements Pool.
func (d *Directory) Descriptions() ([][]byte, error) {
	if d.Path() == "" {
		return nil, ErrNone
	}
	return descriptionsIn(d.Path())
}

// CheckNow is Check for a caller that has a deadline of its own.
func (d *Directory) CheckNow() (Mount, error) {
	if d.Path() == "" {
		return Mount{}, nil
	}
	return d.check(d.Path())
}

// DropDescriptions implements Pool.
func (d *Directory) DropDescriptions(obsolete func(description []byte) bool) error {
	dir := d.Path()
	if _, err := d.check(dir); err != nil {
		return err
	}
	former := func(node string) bool { return node != d.node && d.state().Nodes[node].Name == "" }
	return eachDescription(dir, former, func(node string, description []byte) error {
		if !obsolete(description) {
			return nil
		}
		if err := os.Remove(descriptionPath(dir, node)); !Absent(err) {
			return err
		}
		return nil
	})
}

func descriptionsIn(dir string) (all [][]byte, err error) {
	err = eachDescription(dir, func(string) bool { return true }, func(_ string, description []byte) error {
		all = append(all, description)
		return nil
	})
	return all, err
}

func eachDescription(dir string, wanted func(node string) bool, visit func(node string, description []byte) error) error {
	entries, err := os.ReadDir(filepath.Join(dir, notesDir))
	if Absent(err) {
		return nil
	}
	for _, entry := range entries {
		node, isCopy := strings.CutSuffix(entry.Name(), descriptionSuffix)
		if !isCopy || !wanted(node) {
			continue
		}
		description, failure := readWhole(descriptionPath(dir, node), MaxDescription)
		if failure == nil {
			failure = visit(node, description)
		} else if Absent(failure) { // another node has just dropped it
			continue
		}
		err = errors.Join(err, failure)
	}
	return err
}
