package view

import (
	"context"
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
	controlC    = 3
)

// Top shows a node's status again and again.
type Top struct {
	Fetch    func(context.Context) (api.Status, error)
	Interval time.Duration
	// Count is the number of frames, or 0 for no end.
	Count int
}

// Frame is one look at a node. With Err set, Status is the last one that came.
type Frame struct {
	Status api.Status
	Rates  Rates
	Err    error
}

// Each shows frames until ctx ends. It fails if the node does not answer at
// first, and later passes such a failure on in the frame.
func (t Top) Each(ctx context.Context, show func(Frame) error) error {
	var last api.Status
	var lastTime time.Time
	for n := 1; ; n++ {
		status, err := t.Fetch(ctx)
		frame := Frame{Status: last, Err: err}
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && n == 1:
			return err
		case err == nil:
			if frame.Status = status; n > 1 {
				frame.Rates = ratesBetween(last.Reads, status.Reads, time.Since(lastTime))
			}
			last, lastTime = status, time.Now()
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

func ratesBetween(before, after api.Reads, elapsed time.Duration) (rates Rates) {
	for i, now := range totals(after) {
		// A counter that fell belongs to a node that restarted.
		if then := totals(before)[i]; now > then {
			rates[i] = float64(now-then) / elapsed.Seconds()
		}
	}
	return rates
}

func (f Frame) String() string {
	var b strings.Builder
	if f.Err != nil {
		line(&b, "OLD DATA: %v", f.Err)
	}
	Status(&b, f.Status, &f.Rates)
	return b.String()
}

// Print writes one frame after another.
func (t Top) Print(ctx context.Context, w io.Writer) error {
	return t.Each(ctx, func(f Frame) error {
		_, err := fmt.Fprintln(w, f)
		return err
	})
}

// FullScreen redraws a terminal in place, until q or Ctrl-C is pressed.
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
	go func() {
		defer quit()
		for key := make([]byte, 1); key[0] != 'q' && key[0] != controlC; {
			if _, err := in.Read(key); err != nil {
				return
			}
		}
	}()
	return t.Each(ctx, func(f Frame) error {
		width, height, err := term.GetSize(int(out.Fd()))
		if err != nil || width == 0 || height == 0 {
			width, height = 80, 24
		}
		_, err = fmt.Fprint(out, cursorHome+strings.Join(fit(f.String(), width, height), clearLine+"\r\n")+clearBelow)
		return err
	})
}

// fit cuts a frame to a screen, short of the last column, where lines wrap.
func fit(frame string, width, height int) []string {
	lines := strings.Split(strings.TrimRight(frame, "\n"), "\n")
	if len(lines) > height {
		lines = append(lines[:height-1], fmt.Sprintf("... %d more lines", len(lines)-height+1))
	}
	for i, l := range lines {
		lines[i] = fmt.Sprintf("%.*s", width-1, l)
	}
	return lines
}
