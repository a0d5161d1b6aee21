package scsi

// Port is a target port in ALUA. Its ID is both its relative port identifier
// and the identifier of its group.
type Port struct {
	ID          uint16
	Optimized   bool
	Unavailable bool
}

// UnitOptions describe a DiskUnit.
type UnitOptions struct {
	// Name is shown to initiators beside the identity.
	Name string
	// ID is the identity by which initiators tell disks apart. Make it random,
	// and keep it for the life of the data.
	ID [16]byte
	// SectorSize is 512 or 4096. Zero means 512.
	SectorSize int
	ReadOnly   bool
	// Ports lists the ports that lead to the unit. Nil turns ALUA off.
	Ports func() []Port
	// NoReservations refuses RESERVE, RELEASE and persistent reservations.
	NoReservations bool
	// State is what an earlier instance gave to Persist or returned from Export.
	State []byte
	// PowerOn says that the earlier instance crashed. Each nexus is told once.
	PowerOn bool
	// Persist stores the persistent reservations before a change takes effect.
	// An error cancels the change, and the initiator is told to retry. With a
	// nil Persist they last as long as the unit.
	Persist func(state []byte) error
	// BeforeChange is called before, and done after, any change that may keep
	// a read from being answered GOOD. Reads and writes go on meanwhile.
	BeforeChange func() (done func())
	// Remote finds another unit for EXTENDED COPY by its NAA designator, if n
	// may use it, and gives its sector size. The copy sends it READ(16) and
	// WRITE(16) under a Session of its own, and then calls Detach.
	Remote func(n Nexus, naa [16]byte) (Unit, int, error)
}

// NAA is the designator under which the unit with this ID is known.
func NAA(id [16]byte) [16]byte {
	id[0] = 0x60 | id[0]&0x0F
	return id
}
