package cluster

import (
	"fmt"
	"io"
	"log"
	"strings"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	"go.uber.org/zap"
)

// libraryLog passes Raft's and Serf's logs to zap. They call every absent peer
// an error, many times a second, and the cluster reports those events itself.
// So only trouble with storage rises above the debug level.
type libraryLog struct {
	log *zap.Logger
	// muted silences timers of Serf's that outlive its shutdown.
	muted atomic.Bool
}

var storageTrouble = []string{
	"failed to commit logs", "failed to append to logs", "failed to take snapshot",
	"failed to restore snapshot", "failed to persist vote", "failed to get log",
}

// Accept implements hclog.SinkAdapter.
func (l *libraryLog) Accept(_ string, level hclog.Level, message string, args ...any) {
	if level < hclog.Info || l.muted.Load() {
		return
	}
	severity := zap.DebugLevel
	for _, trouble := range storageTrouble {
		if message == trouble {
			severity = zap.ErrorLevel
		}
	}
	if entry := l.log.Check(severity, "raft: "+message); entry != nil {
		var fields []zap.Field
		for ; len(args) >= 2; args = args[2:] {
			fields = append(fields, zap.String(fmt.Sprint(args[0]), fmt.Sprint(args[1])))
		}
		entry.Write(fields...)
	}
}

func (l *libraryLog) Write(line []byte) (int, error) {
	if text := string(line); !l.muted.Load() && !strings.HasPrefix(text, "[DEBUG]") {
		l.log.Debug(strings.TrimSpace(text))
	}
	return len(line), nil
}

func (l *libraryLog) forRaft() hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(l)
	return logger
}

func (l *libraryLog) forSerf() *log.Logger { return log.New(l, "", 0) }
