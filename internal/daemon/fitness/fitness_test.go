package fitness

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestAProbeThatIsBeingCreatedIsNotCollected(t *testing.T) {
	dir := t.TempDir()
	left, young := filepath.Join(dir, ProbePrefix+"1"), filepath.Join(dir, ProbePrefix+"2")
	err := errors.Join(os.WriteFile(left, make([]byte, probeSize), 0o600), os.WriteFile(young, nil, 0o600))
	for _, path := range []string{left, young} {
		err = errors.Join(err, os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
	}
	if _, failure := newProbe(dir); err != nil || failure != nil {
		t.Fatal(err, failure)
	}
	_, leftErr := os.Stat(left)
	if _, youngErr := os.Stat(young); leftErr == nil || youngErr != nil {
		t.Errorf("the old probe: %v; the new one: %v", leftErr, youngErr)
	}
}
