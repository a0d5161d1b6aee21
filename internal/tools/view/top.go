package view

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	clearLine   = "\x1b[K"
	clearBelow  = "\x1b[J"
)

// staleAfter is how late a frame may be before the screen says so. A node that hangs fails no request in time.
const staleAfter = 3 * time.Second

var errSilent = errors.New("the node has not answered")

// Top shows a node's status again and again.
type Top struct {
	Fetch    func(context.Context) (api.Status, error)
	Interval time.Duration
	// Count is the number of frames, or 0 for no end.
	Count int
	Order Order
	// Limit is the most volumes to show, or 0 for all.
	Limit int
}

// Frame is one look at a node. With Err set, Status is the last one that came.
type Frame struct {
	Status api.Status
	Err    error
}

// Pick sorts volumes, and keeps to the limit.
func (t Top) Pick(volumes []api.Volume) []api.Volume {
	sorted := t.Order.Sort(volumes)
	return sorted[:min(len(sorted), cmp.Or(t.Limit, len(sorted)))]
}

// Each shows frames until ctx ends. It fails if the node does not answer at
// first, and later passes such a failure on in the frame.
func (t Top) Each(ctx context.Context, show func(Frame) error) error {
	var frame Frame
	for n := 1; ; n++ {
		status, err := t.Fetch(ctx)
		switch frame.Err = err; {
		case ctx.Err() != nil:
			return nil
		case err != nil && n == 1:
			return err
		case err == nil:
			frame.Status = status
		}
		if err := show(frame); err != nil || n == t.Count {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(t.Interval):
		}
	}
}

// heading prints all that comes above the volumes.
func (f Frame) heading(w io.Writer, withOverview bool) {
	if f.Err != nil {
		line(w, "OLD DATA: %v", f.Err)
	}
	health(w, f.Status, 0)
	note(w, uncounted(f.Status.Volumes...))
	if withOverview {
		overview(w, f.Status)
	}
}

// Print writes one frame after another.
func (t Top) Print(ctx context.Context, w io.Writer) error {
	return t.Each(ctx, func(f Frame) error {
		var b strings.Builder
		f.heading(&b, true)
		fmt.Fprintln(&b)
		members(&b, f.Status)
		fmt.Fprintln(&b)
		activity(&b, t.Pick(f.Status.Volumes), t.Order, 0)
		_, err := fmt.Fprintln(w, b.String())
		return err
	})
}

// FullScreen redraws a terminal in place, at each frame and each key, until q or Ctrl-C is pressed.
func (t Top) FullScreen(ctx context.Context, in, out *os.File) error {
	saved, err := term.MakeRaw(int(in.Fd()))
	if err != nil {
		return err
	}
	fmt.Fprint(out, enterScreen)
	defer func() {
		fmt.Fprint(out, leaveScreen)
		_ = term.Restore(int(in.Fd()), saved)
	}()
	ctx, quit := context.WithCancel(ctx)
	defer quit()
	frames, keys, ended := make(chan Frame), make(chan string), make(chan error, 1)
	go func() { ended <- t.Each(ctx, func(f Frame) error { offer(ctx, frames, f); return nil }) }()
	go func() {
		defer quit()
		for input := make([]byte, 64); ctx.Err() == nil; {
			n, err := in.Read(input)
			if err != nil {
				return
			}
			offer(ctx, keys, string(input[:n]))
		}
	}()
	var came time.Time
	for s := (screen{top: t}); ; {
		select {
		case err := <-ended:
			return err
		case s.frame = <-frames:
			came = time.Now()
		case <-time.After(time.Second):
		case input := <-keys:
			if s.press(input) {
				return nil
			}
		}
		if s.frame.Status.Node == "" { // the first frame has not come
			continue
		}
		if age := time.Since(came); age-t.Interval > staleAfter && s.frame.Err == nil || errors.Is(s.frame.Err, errSilent) {
			s.frame.Err = fmt.Errorf("%w for %v", errSilent, age.Round(time.Second))
		}
		width, height, err := term.GetSize(int(out.Fd()))
		if err != nil || width == 0 || height == 0 {
			width, height = 80, 24
		}
		if _, err = fmt.Fprint(out, cursorHome+strings.Join(s.lines(width, height), clearLine+"\r\n")+clearBelow); err != nil {
			return err
		}
	}
}

func offer[T any](ctx context.Context, to chan<- T, value T) {
	select {
	case to <- value:
	case <-ctx.Done():
	}
}
