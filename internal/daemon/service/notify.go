package service

import (
	"net"
	"os"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/leaf/text"
)

// notify tells systemd of a change of state, as sd_notify(3) describes. A
// notice that fails is no reason to stop serving.
func notify(assignments ...string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return
	}
	defer conn.Close()
	var message strings.Builder
	for _, assignment := range assignments {
		message.WriteString(text.Safe(assignment) + "\n")
	}
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_, _ = conn.Write([]byte(message.String()))
}
