package guest

import (
	"encoding/json"
	"io"
	"net"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

// DriveReads counts the guest's reads of Options.Drive, and adds up their times.
// QEMU measures them, which leaves out the slowness of the emulated kernel.
func (vm *VM) DriveReads() (count int64, waited time.Duration) {
	vm.t.Helper()
	connection, err := net.Dial("tcp", vm.monitor)
	rig.Must(vm.t, err)
	defer connection.Close()
	_, err = io.WriteString(connection, `{"execute": "qmp_capabilities"} {"execute": "query-blockstats", "id": "stats"}`)
	rig.Must(vm.t, err)
	var reply struct {
		ID     string
		Return json.RawMessage
	}
	for replies := json.NewDecoder(connection); reply.ID == ""; {
		rig.Must(vm.t, replies.Decode(&reply))
	}
	var drives []struct {
		Stats struct {
			Count  int64         `json:"rd_operations"`
			Waited time.Duration `json:"rd_total_time_ns"`
		}
	}
	rig.Must(vm.t, json.Unmarshal(reply.Return, &drives))
	return drives[0].Stats.Count, drives[0].Stats.Waited
}
