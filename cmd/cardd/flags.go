package main

import (
	"path/filepath"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/text"
)

// sizeValue is a flag that takes a size with a unit.
type sizeValue struct{ size *conf.Size }

func sizeFlag(size *conf.Size) sizeValue { return sizeValue{size} }

func (v sizeValue) Type() string   { return "SIZE" }
func (v sizeValue) String() string { return v.size.String() }

func (v sizeValue) Set(text string) (err error) {
	*v.size, err = conf.ParseSize(text)
	return err
}

// absolute resolves a path here, since the node has another working directory.
func absolute(location string) (string, error) {
	if location == "" || strings.HasPrefix(location, "nbd://") {
		return location, nil
	}
	if err := text.CheckPath(location); err != nil {
		return "", usageError("%w", err)
	}
	return filepath.Abs(location)
}
