package device

import (
	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/extents"
)

// tree finds the pages of a file's map.
type tree struct {
	extents.Geometry
	file extents.ID
	head uint32
	extents.Header
	// root lists the map's extents after the head, without its empty end.
	root []uint32
}

func readTree(m *mount, slot extents.Slot) (t tree, err error) {
	t = tree{Geometry: m.Geometry, file: slot.File, head: slot.Head}
	if t.Header, err = t.readHeader(m.medium); err != nil {
		return t, err
	}
	root, err := t.readPage(m.medium, extents.RootPage)
	if err != nil {
		return t, err
	}
	for _, extent := range root {
		if extent == 0 {
			break
		}
		t.root = append(t.root, extent)
	}
	if !t.hasPage(t.MapPages(t.Size) - 1) {
		return t, extents.ErrDamaged
	}
	return t, nil
}

func (t *tree) hasPage(page int64) bool { return page/int64(t.PagesPerExtent()) <= int64(len(t.root)) }

func (t *tree) pageOffset(page int64) int64 {
	extent, per := t.head, int64(t.PagesPerExtent())
	if page >= per {
		extent = t.root[page/per-1]
	}
	return t.Offset(extent) + page%per*extents.PageSize
}

func (t *tree) readHeader(m backend.Disk) (extents.Header, error) {
	return readPage(m, t.pageOffset(extents.HeaderPage), func(page []byte) (extents.Header, error) { return t.DecodeHeader(t.file, page) })
}

func (t *tree) readPage(m backend.Disk, n int64) (*extents.Map, error) {
	return readPage(m, t.pageOffset(n), func(page []byte) (*extents.Map, error) { return t.DecodeMap(t.file, n, page) })
}

func (t *tree) writePage(m backend.Disk, n int64, entries *extents.Map) error {
	return writeAt(m, entries.Encode(t.file, n), t.pageOffset(n))
}

func (t *tree) writeRoot(m backend.Disk) error {
	var root extents.Map
	copy(root[:], t.root)
	return t.writePage(m, extents.RootPage, &root)
}

func (t *tree) writeHeader(m backend.Disk) error {
	return writeAt(m, t.Encode(t.file), t.pageOffset(extents.HeaderPage))
}

// ownExtents hold the map itself.
func (t *tree) ownExtents() extents.Runs { return extents.Of(t.head).Plus(extents.Of(t.root...)) }

// entryOf finds an extent of the file, by its index, in the map.
func entryOf(index int64) (page, entry int64) {
	return extents.FirstMapPage + index/extents.MapEntries, index % extents.MapEntries
}
