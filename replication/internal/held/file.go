package held

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"sync"

	core "github.com/cardd/cardd/internal/core/journal"
)

// A journal's file, big-endian. The header says which bytes count:
//
//	| "CARDDJNL" | version 1 | sealed 1 | boot 16 | id 8 | first 8 | start 8 | end 8 | CRC-32C 4 |
//	from start to end, batch first and those after it: | length 4 | CRC-32C 4 | data |
//
// A batch is written first and the header after it, in one call. So what a
// killed process tore lies beyond end, and any flaw before end is damage. A
// batch's checksum covers the journal's ID and its own number too.
//
// Nothing is synced while a journal is written. The file is therefore whole
// only until its host stops, and boot names that life of the kernel. Once the
// file has been synced, and takes no more batches, boot is zero.
const (
	magic       = "CARDDJNL"
	version     = 1
	headerSize  = 62
	batchHeader = 8
	// slack is how much dead space a file may always have before its batches.
	slack = 64 << 10
)

var (
	errDamaged  = errors.New("it is damaged")
	errRebooted = errors.New("the host went down before the file was synced, so it may lack its last writes")
	errNewer    = errors.New("it was written by a newer cardd; upgrade this node")
	errEnded    = errors.New("the journal takes no more batches")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

type bootID [16]byte

type header struct {
	sealed     bool
	boot       bootID
	id, first  uint64
	start, end int64
}

// copy describes a file of so many batches. It leaves out the seal, since a
// batch that the shelf took just before one still belongs in the file.
func (h header) copy(batches int) core.Copy {
	if batches == 0 {
		return core.Copy{}
	}
	return core.Copy{State: core.Open, First: h.first, Last: h.first + uint64(batches) - 1}
}

func (h header) encode() []byte {
	p := append(make([]byte, 0, headerSize), magic...)
	p = append(p, version, 0)
	if h.sealed {
		p[len(p)-1] = 1
	}
	p = append(p, h.boot[:]...)
	for _, n := range []uint64{h.id, h.first, uint64(h.start), uint64(h.end)} {
		p = binary.BigEndian.AppendUint64(p, n)
	}
	return binary.BigEndian.AppendUint32(p, crc32.Checksum(p, castagnoli))
}

func batchSum(id, number uint64, data []byte) uint32 {
	return crc32.Update(uint32(id>>32)^uint32(id)^uint32(number), castagnoli, data)
}

// parse returns the batches of a file, if they are all that were acknowledged.
func parse(data []byte, id uint64, boot bootID) (h header, batches [][]byte, err error) {
	const summed = headerSize - crc32.Size
	if len(data) < headerSize || string(data[:len(magic)]) != magic ||
		crc32.Checksum(data[:summed], castagnoli) != binary.BigEndian.Uint32(data[summed:]) {
		return h, nil, errDamaged
	}
	field := func(i int) uint64 { return binary.BigEndian.Uint64(data[26+8*i:]) }
	h = header{sealed: data[9] == 1, boot: bootID(data[10:26]), id: field(0), first: field(1), start: int64(field(2)), end: int64(field(3))}
	switch {
	case data[8] > version:
		return h, nil, errNewer
	case h.boot != boot && h.boot != bootID{}:
		return h, nil, errRebooted
	case h.id != id || h.first == 0 || h.start < headerSize || h.end <= h.start || h.end > int64(len(data)):
		return h, nil, errDamaged
	}
	for p := data[h.start:h.end]; len(p) > 0; {
		if len(p) <= batchHeader || int64(binary.BigEndian.Uint32(p)) > int64(len(p)-batchHeader) {
			return h, nil, errDamaged
		}
		batch := p[batchHeader:][:binary.BigEndian.Uint32(p)]
		if len(batch) == 0 || batchSum(id, h.first+uint64(len(batches)), batch) != binary.BigEndian.Uint32(p[4:]) {
			return h, nil, errDamaged
		}
		batches, p = append(batches, batch), p[batchHeader+len(batch):]
	}
	return h, batches, nil
}

// frame appends a batch as it is stored.
func frame(dst []byte, id, number uint64, data []byte) []byte {
	dst = binary.BigEndian.AppendUint32(dst, uint32(len(data)))
	dst = binary.BigEndian.AppendUint32(dst, batchSum(id, number, data))
	return append(dst, data...)
}

// file is one journal on disk. Every method may hang.
type file struct {
	path string

	mu     sync.Mutex
	file   *os.File
	header header
	// sizes has the stored length of each batch, and size that of the file.
	sizes []int64
	size  int64
	ended bool
}

// add stores a framed batch and drops those through flushed.
func (f *file) add(number, flushed uint64, framed []byte) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	held, dropped, err := f.header.copy(len(f.sizes)).Append(number, flushed)
	if f.ended || err != nil {
		return errEnded
	}
	defer func() { f.ended = err != nil }()
	if f.file == nil {
		if f.file, err = os.OpenFile(f.path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
	}
	if _, err := f.file.WriteAt(framed, f.header.end); err != nil {
		return err
	}
	next, sizes := f.header, append(f.sizes, int64(len(framed))) //nolint:gocritic // f.sizes stays until the header is written
	next.first, next.end = held.First, next.end+int64(len(framed))
	for range dropped {
		next.start, sizes = next.start+sizes[0], sizes[1:]
	}
	if err := f.commit(next); err != nil {
		return err
	}
	f.sizes, f.size = sizes, max(f.size, next.end)
	return f.reclaim()
}

func (f *file) commit(next header) error {
	_, err := f.file.WriteAt(next.encode(), 0)
	if err == nil {
		f.header = next
	}
	return err
}

// reclaim moves the batches to the front once dropped ones have left ample room
// there. Their old place counts until the header names the new one.
func (f *file) reclaim() error {
	next, live := f.header, f.header.end-f.header.start
	if next.start < headerSize+max(2*live, slack) {
		return nil
	}
	if _, err := io.CopyN(io.NewOffsetWriter(f.file, headerSize), io.NewSectionReader(f.file, next.start, live), live); err != nil {
		return err
	}
	next.start, next.end = headerSize, headerSize+live
	if err := f.commit(next); err != nil {
		return err
	}
	// Some of the tail stays, since writing over pages costs less than new ones.
	if keep := 4 * max(live, slack); f.size > 2*keep {
		f.size = keep
		return f.file.Truncate(keep)
	}
	return nil
}

func (f *file) seal() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.file == nil || f.header.sealed {
		return nil
	}
	next := f.header
	next.sealed = true
	return f.commit(next)
}

// settle ends the journal, and makes the file outlast its host.
func (f *file) settle() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
	if f.file == nil || f.header.boot == (bootID{}) {
		return nil
	}
	if err := f.file.Sync(); err != nil {
		return err
	}
	next := f.header
	next.boot = bootID{}
	return errors.Join(f.commit(next), f.file.Sync())
}

func (f *file) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.file != nil {
		_ = f.file.Close() // it is synced already, or not wanted
	}
	f.file, f.ended = nil, true
}
