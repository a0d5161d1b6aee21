package target

import (
	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/target/internal/scsi"
)

type (
	// Nexus says who sent a command: initiator name, ISID and target port,
	// and a Session that is random for each login.
	Nexus = scsi.Nexus
	// Command is one SCSI command and its answer.
	Command = scsi.Command
	// Access is what a command does, as far as routing and throttling care.
	Access = scsi.Access
	// Unit is a logical unit: it answers the commands sent to a Target.
	Unit = scsi.Unit
	// Port is a target port in ALUA.
	Port = scsi.Port
	// UnitOptions describe a DiskUnit.
	UnitOptions = scsi.UnitOptions
	// DiskUnit is a Unit that stores its blocks on a backend.Disk.
	DiskUnit = scsi.DiskUnit
)

// MaxTransfer is the most bytes that one command moves.
const MaxTransfer = scsi.MaxTransfer

// The kinds that Command.Access reports.
const (
	AccessOther = scsi.AccessOther // any command not named below
	AccessRead  = scsi.AccessRead  // a plain READ
	AccessWrite = scsi.AccessWrite // any command that changes a medium
	AccessFlush = scsi.AccessFlush // SYNCHRONIZE CACHE
	AccessLocal = scsi.AccessLocal // any copy of the unit can answer
)

// The values of Command.Status.
const (
	StatusGood                = scsi.StatusGood
	StatusCheckCondition      = scsi.StatusCheckCondition
	StatusConditionMet        = scsi.StatusConditionMet
	StatusBusy                = scsi.StatusBusy
	StatusReservationConflict = scsi.StatusReservationConflict
)

// NAA is the designator under which the unit with this ID is known.
func NAA(id [16]byte) [16]byte { return scsi.NAA(id) }

// Registered reports whether the state that UnitOptions.Persist was given has a
// persistent registration of the initiator.
func Registered(state []byte, initiator string) bool { return scsi.Registered(state, initiator) }

// NewDiskUnit serves d, which stays the caller's to close. The unit uses
// backend.CachedReader, Lender, Mapper and Prefetcher if d has them.
func NewDiskUnit(d backend.Disk, o UnitOptions) (*DiskUnit, error) { return scsi.NewDiskUnit(d, o) }
