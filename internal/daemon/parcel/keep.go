package parcel

import (
	"os"
	"strconv"

	"github.com/cardd/cardd/internal/leaf/systemd"
	"github.com/cardd/cardd/target"
)

// storeName names the parcel in systemd's store of descriptors; see sd_notify(3) and sd_listen_fds(3).
const storeName = "sessions"

// Leave has the sessions kept for the next process: by systemd, which would end
// any process that this one leaves behind, or else by a porter.
func Leave(sessions []target.Suspended, dataDir string) error {
	if len(sessions) == 0 {
		return nil
	}
	parcel, err := pack(sessions)
	if err != nil {
		return err
	}
	defer parcel.Close()
	if !systemd.Listens() {
		return leaveWithPorter(parcel, dataDir)
	}
	// The store has room for one, and still has the last.
	if err := systemd.Notify(nil, "FDSTOREREMOVE=1", "FDNAME="+storeName); err != nil {
		return err
	}
	return systemd.Notify(parcel, "FDSTORE=1", "FDNAME="+storeName)
}

// Collect returns the sessions that the last process left, if they have waited.
func Collect(dataDir string) ([]target.Suspended, error) {
	const firstPassed = 3
	if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) && os.Getenv("LISTEN_FDNAMES") == storeName {
		return unpack(os.NewFile(firstPassed, "parcel"))
	}
	parcel, err := fetchFromPorter(dataDir)
	if parcel == nil {
		return nil, err
	}
	return unpack(parcel)
}
