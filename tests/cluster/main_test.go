package cluster

import (
	"flag"
	"testing"
)

// The tests mostly wait for leases, so more of them than there are cores can run. A flag overrules this.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	m.Run()
}
