package rig

import (
	"os"
	"path/filepath"
)

// LoseJournals takes from a stopped node what a power loss would: the journals that it held.
func (n *Node) LoseJournals() {
	n.t.Helper()
	Must(n.t, os.RemoveAll(filepath.Join(n.DataDir, "journals")))
}
