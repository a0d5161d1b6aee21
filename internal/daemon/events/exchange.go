package events

import (
	"bytes"
	"context"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// A request is a cursor. Its reply is the next cursor on a line, and then the
// events in between, whichever node recorded them. It waits for the first.
const (
	replyWait, replyPatience = 30 * time.Second, 10 * time.Second
	replyBytes               = 1 << 20
	fetchRetry               = 500 * time.Millisecond
)

// Serve answers another node's Fetch.
func (l *Log) Serve(ctx context.Context, _ string, request, reply []byte) ([]byte, error) {
	entries, last, err := l.await(ctx, string(request), replyWait, func(api.Occurrence) bool { return true })
	size := 0
	for i, e := range entries {
		if size += len(e.encoded); size > replyBytes {
			entries, last = entries[:i+1], e.arrival
			break
		}
	}
	return appendLines(append(reply, l.cursor(last)+"\n"+formatLine...), entries), err
}

// Fetch copies all that another node has or learns, until ctx ends.
func (l *Log) Fetch(ctx context.Context, call func(ctx context.Context, request []byte) ([]byte, error)) {
	for cursor := []byte(nil); ctx.Err() == nil; {
		calling, cancel := context.WithTimeout(ctx, replyWait+replyPatience)
		reply, err := call(calling, cursor)
		cancel()
		next, lines, _ := bytes.Cut(reply, []byte("\n"))
		if err == nil {
			_, err = l.mergeLines(lines)
		}
		if err == nil {
			cursor = bytes.Clone(next)
		} else {
			wake.Pause(ctx, nil, fetchRetry)
		}
	}
}
