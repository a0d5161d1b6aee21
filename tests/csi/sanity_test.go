package csi

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

const sanityPackage = "github.com/kubernetes-csi/csi-test/v5/cmd/csi-sanity"

// notClaimed has csi-sanity's words for the capabilities that the driver lacks. docs/kubernetes.md names them too.
var notClaimed = []string{"SNAPSHOT_ACCESSIBILITY_CONSTRAINTS not supported", "NodeGetStorageHealth not supported", "No MaxVolumesPerNode"}

const (
	classFile   = "type: gp3\niops: \"4000\"\n"
	mutableFile = "iops: \"5000\"\nthroughput: \"250\"\n"
)

// checkReport reads Ginkgo's, in which a spec that was left out has no message.
func checkReport(t *testing.T, report []byte, leastPassed int) {
	t.Helper()
	var suites []struct {
		SpecReports []struct {
			LeafNodeText, State string
			Failure             struct{ Message string }
		}
	}
	rig.Must(t, json.Unmarshal(report, &suites))
	counts := map[string]int{}
	for _, spec := range suites[0].SpecReports {
		if why := spec.Failure.Message; why != "" && (spec.State != "skipped" || !slices.Contains(notClaimed, why)) {
			t.Errorf("%s: %s: %s", spec.LeafNodeText, spec.State, why)
		}
		counts[strings.TrimSpace(spec.State+" "+spec.Failure.Message)]++
	}
	if t.Log(counts); counts["passed"] < leastPassed {
		t.Errorf("want at least %d to pass", leastPassed)
	}
}

func TestSanityOfTheController(t *testing.T) {
	t.Parallel()
	d, dir := start(t, 3), t.TempDir()
	file := func(name, content string) string {
		rig.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		return filepath.Join(dir, name)
	}
	output, err := exec.Command(rig.Program(t, sanityPackage), "-csi.endpoint", d.socket, "-csi.testnodevolumeattachlimit",
		"-csi.mountdir", filepath.Join(dir, "mount"), "-csi.stagingdir", filepath.Join(dir, "staging"),
		"-csi.testvolumeparameters", file("class", classFile), "-csi.testvolumemutableparameters", file("mutable", mutableFile),
		"-ginkgo.skip", "Node Service", "-ginkgo.no-color", "-ginkgo.json-report", filepath.Join(dir, "report")).CombinedOutput()
	if err != nil {
		t.Errorf("%v:\n%s", err, output)
	}
	checkReport(t, must(os.ReadFile(filepath.Join(dir, "report")))(t), 70)
	d.expectNothing()
}
