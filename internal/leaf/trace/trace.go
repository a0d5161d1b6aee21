// Package trace reads block I/O traces.
package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// Formats lists the names that Open takes, for help texts.
const Formats = "auto, cloudphysics, msr or arc"

// ErrFormat is what Open returns for a name that is not among Formats.
var ErrFormat = errors.New("unknown trace format")

// Bounds on what a trace may hold.
const (
	MaxLength = 1 << 30 // bytes in a request
	maxOffset = 1 << 60
	maxLine   = 4096
	maxWindow = 128 << 20 // of zstd
)

// Request is one read or write. Offset and Length are bytes, and Length is
// positive. Time counts from the first request, and is zero in ARC traces.
type Request struct {
	Write          bool
	Offset, Length int64
	Time           time.Duration
}

// Reader yields a trace's requests in order.
type Reader struct {
	name    string
	lines   *bufio.Scanner
	line    int
	format  *format
	rows    int // lines that are neither blank nor comments
	started bool
	start   int64 // the first request's time, in the format's ticks
	closers []func()
}

// Open opens a trace that is plain or compressed with gzip, zstd or bzip2.
// With the format "" or "auto", the first request decides it.
func Open(path, format string) (*Reader, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := newReader(f, path, format)
	if err != nil {
		f.Close()
		return nil, err
	}
	r.closers = append(r.closers, func() { f.Close() })
	return r, nil
}

func newReader(source io.Reader, name, formatName string) (*Reader, error) {
	r := &Reader{name: name}
	for i := range formats {
		if strings.EqualFold(formats[i].name, formatName) {
			r.format = &formats[i]
		}
	}
	if r.format == nil && formatName != "" && formatName != "auto" {
		return nil, fmt.Errorf("%w %q: use %s", ErrFormat, formatName, Formats)
	}
	text, err := r.decompress(bufio.NewReaderSize(source, 64<<10))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	r.lines = bufio.NewScanner(text)
	r.lines.Buffer(nil, maxLine)
	return r, nil
}

func (r *Reader) decompress(source *bufio.Reader) (io.Reader, error) {
	magic, _ := source.Peek(4)
	switch {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		return gzip.NewReader(source)
	case bytes.HasPrefix(magic, []byte("BZh")):
		return bzip2.NewReader(source), nil
	case bytes.HasPrefix(magic, []byte("\x28\xb5\x2f\xfd")), bytes.HasSuffix(magic, []byte("\x2a\x4d\x18")):
		d, err := zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err == nil {
			r.closers = append(r.closers, d.Close)
		}
		return d, err
	case bytes.HasPrefix(magic, []byte("\xfd7zX")), bytes.HasPrefix(magic, []byte("PK\x03\x04")):
		return nil, errors.New("xz and zip files are not read: unpack it first")
	}
	return source, nil
}

// Next returns the next request, or io.EOF after the last. It skips a header,
// blank lines, # comments, and records that move no data. Other errors name
// the file and line; a trace without any request is one.
func (r *Reader) Next() (Request, error) {
	for r.lines.Scan() {
		r.line++
		line := strings.TrimSpace(strings.TrimPrefix(r.lines.Text(), "\ufeff"))
		if line == "" || line[0] == '#' {
			continue
		}
		if r.rows++; r.rows == 1 && !strings.ContainsAny(line, "0123456789") {
			continue
		}
		request, err := r.parse(line)
		if cause := r.lines.Err(); err != nil && cause != nil {
			err = cause // which cut this line short
		}
		if err != nil {
			return Request{}, fmt.Errorf("%s:%d: %w", r.name, r.line, err)
		}
		if request.Length > 0 {
			return request, nil
		}
	}
	switch err := r.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return Request{}, fmt.Errorf("%s:%d: the line is longer than %d bytes; a trace is text with a request on each line", r.name, r.line+1, maxLine)
	case err != nil:
		return Request{}, fmt.Errorf("%s:%d: %w", r.name, r.line+1, err)
	case !r.started:
		return Request{}, fmt.Errorf("%s: the trace holds no requests", r.name)
	}
	return Request{}, io.EOF
}

func (r *Reader) parse(line string) (Request, error) {
	if r.format == nil {
		if r.format = detect(line); r.format == nil {
			return Request{}, fmt.Errorf("%.40q is not a line of a CloudPhysics, MSR Cambridge or ARC trace", line)
		}
	}
	request, ticks, err := r.format.parse(line)
	if err != nil || request.Length == 0 {
		return Request{}, err
	}
	if !r.started {
		r.started, r.start = true, ticks
	}
	request.Time = time.Duration(ticks-r.start) * r.format.tick
	return request, nil
}

// Close releases the file.
func (r *Reader) Close() error {
	for _, release := range r.closers {
		release()
	}
	return nil
}
