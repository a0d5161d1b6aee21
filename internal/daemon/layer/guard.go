package layer

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// trimStep keeps one call short on storage that must write the zeros.
const trimStep = 64 << 20

var errUnarmed = fmt.Errorf("%w: no write may start", backend.ErrUnavailable)

// pinger is what every disk from backend.Open is.
type pinger interface {
	// Ping makes one round trip that no cache on this host answers, and changes
	// nothing. For a writer it also fails if the fence is lost, or if the path
	// now leads elsewhere. It can hang as long as the storage does.
	Ping() error
}

// guard stands between a layer and its storage, which may hang or fail at any
// time. It knows how long calls take, keeps the kill timer running while a write
// is on its way, and can cut the storage loose: all callers then return at once,
// and the handle keeps its lock until the kernel lets go of their calls.
type guard struct {
	file            backend.Disk
	layer, location string
	// inline calls need no goroutine and no buffer of their own, since they
	// cannot hang (RAM) or end when the handle closes (NBD).
	inline bool
	// merging says that the layer was opened during a merge.
	merging bool
	// arm is nil for a reader. See Writer.Arm.
	arm func() (disarm func(), err error)
	// gone is called once the handle has closed.
	gone func(*guard)

	lastWrite atomic.Int64
	tidying   atomic.Bool
	// fault is why the storage does not work now, if it does not.
	fault atomic.Pointer[error]
	// cutOff closes when no more calls are taken, and closed when the handle has.
	cutOff, closed chan struct{}
	closeErr       error

	mu sync.Mutex
	vitals
	lost   error // why cutOff is closed
	disarm func()
	// staysArmed keeps the kill timer running between writes.
	staysArmed bool
	// intents counts the writes that are on their way to the guard, or to the journal above it.
	intents  int
	released bool
	// unfenced is set before cutOff closes, if the cut was forced.
	unfenced  bool
	keepFence func() bool // see Writer.Contested
	// flushFailed is set once the medium has failed a flush, whoever asked for it.
	flushFailed atomic.Bool
}

func newGuard(file backend.Disk, layer, location string, gone func(*guard)) *guard {
	local, isLocal := file.(interface{ InMemory() bool })
	_, sharesHandle := file.(thin)
	return &guard{
		file: file, layer: layer, location: location, inline: isLocal && local.InMemory() || !isLocal && !sharesHandle, gone: gone,
		cutOff: make(chan struct{}), closed: make(chan struct{}),
	}
}

// call is a kind of call.
type call struct{ writes, slow bool }

var (
	reading   = call{}
	writing   = call{writes: true}
	reshaping = call{writes: true, slow: true}
	flushing  = call{slow: true}
)

func (g *guard) begin(c call) (bucket *int, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.lost != nil {
		return nil, g.lost
	}
	if c.writes && g.arm != nil {
		if err := g.keepArmed(); err != nil {
			return nil, err
		}
		g.writes++
		g.quiet = 0
	}
	return g.lagOf(c).begin(), nil
}

func (g *guard) keepArmed() (err error) {
	if g.disarm == nil {
		if g.disarm, err = g.arm(); err != nil {
			return fmt.Errorf("%w: %w", errUnarmed, err)
		}
	}
	return nil
}

// standDown stops the kill timer, if no write is on its way. It needs g.mu.
func (g *guard) standDown() {
	if g.disarm != nil && g.intents == 0 && (g.released || g.lost == nil && g.writes == 0 && !g.staysArmed && !g.unflushed()) {
		g.disarm()
		g.disarm = nil
	}
}

func (g *guard) intend() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.lost != nil {
		return g.lost
	}
	if err := g.keepArmed(); err != nil {
		return err
	}
	g.intents++
	return nil
}

func (g *guard) fulfil() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.intents, g.quiet = g.intents-1, 0; g.released {
		g.standDown()
	}
}

// end disowns a call that outlived the cut: a successor may hide what it wrote.
func (g *guard) end(c call, bucket *int, err error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	*bucket--
	if c.writes && g.arm != nil {
		g.writes--
	}
	if g.lost != nil {
		return g.lost
	}
	return err
}

// once makes one call. If the caller leaves before it ends, it keeps what work
// refers to, and ended is false.
func (g *guard) once(c call, work func() error) (ended bool, err error) {
	bucket, err := g.begin(c)
	if err != nil {
		return true, err
	}
	if g.inline {
		return true, g.end(c, bucket, work())
	}
	done := make(chan error, 1)
	go func() { done <- g.end(c, bucket, work()) }()
	select {
	case err := <-done:
		return true, err
	case <-g.cutOff:
		return false, g.lost
	}
}

// run makes a call, and tells a fault of the medium from a fault of the way to
// it. Storage reports both as EIO, but only the first leaves a ping working.
func (g *guard) run(c call, work func() error) (ended bool, err error) {
	for again := c != flushing; ; again = false {
		if ended, err = g.once(c, work); err == nil || !ended {
			return ended, err
		}
		if errors.Is(err, backend.ErrNoSpace) || errors.Is(err, backend.ErrReadOnly) || errors.Is(err, errUnarmed) {
			return true, err
		}
		if _, failed := g.once(reading, g.file.(pinger).Ping); failed != nil {
			return true, g.blame(err)
		}
		switch passing := errors.Is(err, backend.ErrUnavailable) || errors.Is(err, backend.ErrFenced); {
		case again:
		case !passing:
			return true, err
		case c.writes:
			// No ping would tell when this has passed, so it counts as a failed write.
			return true, errors.New(err.Error())
		default:
			return true, g.blame(err)
		}
	}
}

func (g *guard) do(c call, work func() error) error {
	_, err := g.run(c, work)
	return err
}

// blame notes that the storage is out of reach, until a ping says otherwise.
func (g *guard) blame(err error) error {
	if !errors.Is(err, backend.ErrUnavailable) {
		// Not wrapped: to callers this is a passing fault, whatever it was below.
		err = fmt.Errorf("%w: %s", backend.ErrUnavailable, err.Error())
	}
	g.fault.Store(&err)
	return err
}

// transfer moves p through a buffer of its own, since the kernel goes on using
// the memory of a call that was cut loose.
func (g *guard) transfer(c call, p []byte, off int64, move func(p []byte, off int64) error) error {
	if g.inline {
		return g.do(c, func() error { return move(p, off) })
	}
	for {
		part, at := p[:min(len(p), pagebuf.Max)], off
		buffer := pagebuf.NewBounce(len(part))
		if c.writes {
			copy(buffer.Bytes, part)
		}
		ended, err := g.run(c, func() error { return move(buffer.Bytes, at) })
		if err == nil && !c.writes {
			copy(part, buffer.Bytes)
		}
		if ended {
			buffer.Release()
		} else {
			go func() {
				<-g.closed // which waits for the call
				buffer.Release()
			}()
		}
		if p, off = p[len(part):], off+int64(len(part)); err != nil || len(p) == 0 {
			return err
		}
	}
}

func (g *guard) Size() int64                    { return g.file.Size() }
func (g *guard) Read(p []byte, off int64) error { return g.transfer(reading, p, off, g.file.Read) }
func (g *guard) Write(p []byte, off int64) error {
	g.lastWrite.Store(off)
	return g.transfer(writing, p, off, g.file.Write)
}

func (g *guard) Flush() error {
	err := g.do(flushing, g.file.Flush)
	// An NBD client repeats what a failed flush may have dropped.
	if _, isLocal := g.file.(interface{ Fenced() bool }); err != nil && isLocal && !errors.Is(err, backend.ErrUnavailable) {
		g.flushFailed.Store(true)
	}
	return err
}

func (g *guard) Trim(off, length int64) error {
	for end := off + length; ; {
		at, n := off, min(end-off, trimStep-off%trimStep)
		err := g.do(reshaping, func() error { return g.file.Trim(at, n) })
		if off += n; err != nil || off >= end {
			return err
		}
	}
}

func (g *guard) Mapped(off, length int64) (int64, bool, error) {
	var run int64
	var mapped bool
	err := g.do(reading, func() (err error) {
		run, mapped, err = g.file.(backend.Mapper).Mapped(off, length)
		return err
	})
	if err != nil {
		return 0, false, err
	}
	return run, mapped, nil
}

func (g *guard) Grow(size int64) error {
	return g.do(reshaping, func() error { return g.file.(backend.Grower).Grow(size) })
}

// Refresh lets a reader see what a writer has appended.
func (g *guard) Refresh() error {
	if file, ok := g.file.(interface{ Refresh() error }); ok {
		return g.do(reading, file.Refresh)
	}
	return nil
}

// trouble does no I/O.
func (g *guard) trouble() error {
	if fault := g.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

// unflushed reports whether the handle holds writes that another could not
// finish, as an NBD client does until a flush.
func (g *guard) unflushed() bool {
	file, ok := g.file.(interface{ Unsettled() bool })
	return ok && file.Unsettled()
}

// mayCut reports whether another owner could safely follow now. It needs g.mu.
func (g *guard) mayCut() bool {
	if file, isLocal := g.file.(interface{ Fenced() bool }); isLocal {
		return g.writes == 0 || file.Fenced() && !g.staysArmed // older nodes would not know of the write
	}
	// With no connection, a write to an NBD server has not left this process.
	return !g.unflushed() && (g.writes == 0 || g.file.(backend.Checker).Check() != nil)
}

// cut ends all calls with why, unless that is unsafe and force is false.
func (g *guard) cut(why error, force bool) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.lost == nil && (force || g.mayCut()) {
		g.lost, g.unfenced = g.blame(why), !g.mayCut()
		close(g.cutOff)
		go g.release()
	}
	return g.lost != nil
}

func (g *guard) isCut() bool {
	select {
	case <-g.cutOff:
		return true
	default:
		return false
	}
}

// release may hang for as long as the storage does.
func (g *guard) release() {
	if file, ok := g.file.(interface{ KeepReservation() }); ok && g.keepFence != nil && g.keepFence() {
		file.KeepReservation()
	}
	g.closeErr = g.file.Close()
	g.mu.Lock()
	g.released = true
	g.standDown()
	g.mu.Unlock()
	g.gone(g)
	close(g.closed)
}
