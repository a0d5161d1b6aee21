package scsi

// class says how reservations treat a command (SPC-4 table 66, SBC-3 table 13).
type class byte

const (
	classFree       class = iota // never conflicts
	classLocal                   // nor reports an attention: see AccessLocal
	classStatus                  // conflicts only with another's RESERVE
	classPersistent              // conflicts with anyone's RESERVE
	classRead
	classWrite
)

func (t *task) class() class {
	// Starting the unit, and allowing removal, harm nobody.
	if (t.CDB[0] == opStartStopUnit && t.CDB[4]&0xF1 == 0x01) || (t.CDB[0] == opPreventAllow && t.CDB[4]&0x03 == 0) {
		return classStatus
	}
	return t.op.class
}

// operation is a supported command.
type operation struct {
	// usage is the CDB usage data: the opcode, any service action, and a one
	// for each other bit that is understood.
	usage         string
	class         class
	run           func(*DiskUnit, *task) error
	hasAction     bool
	dataIn        bool
	changesMedium bool
	anyLUN        bool
	// offered is nil, or says whether a unit with these options has the command.
	offered func(*UnitOptions) bool
}

func (op *operation) action() byte { return op.usage[1] & 0x1F }

// operations has, for each opcode, one entry or one per service action.
var operations [256][]*operation

// unsupported stands for any command that is not in operations.
var unsupported = &operation{}

func init() {
	const (
		ff2, ff4, ff8 = "\xff\xff", "\xff\xff\xff\xff", "\xff\xff\xff\xff\xff\xff\xff\xff"
		range6        = "\x1f\xff\xff\xff\x00"
		range10       = ff4 + "\x00" + ff2 + "\x00"
		range12       = ff4 + ff4 + "\x00\x00"
		range16       = ff8 + ff4 + "\x00\x00"
		zero4         = "\x00\x00\x00\x00"
	)
	type u = DiskUnit
	add := func(op operation, usages ...string) {
		for _, op.usage = range usages {
			entry := op
			operations[op.usage[0]] = append(operations[op.usage[0]], &entry)
		}
	}
	reserving := func(o *UnitOptions) bool { return !o.NoReservations }
	multiport := func(o *UnitOptions) bool { return o.Ports != nil }

	add(operation{run: (*u).inquiry, class: classLocal, dataIn: true, anyLUN: true}, "\x12\x01\xff"+ff2+"\x00")
	add(operation{run: (*u).reportLUNs, class: classLocal, dataIn: true, anyLUN: true}, "\xa0\x00\xff\x00\x00\x00"+ff4+"\x00\x00")
	add(operation{run: (*u).reportPortGroups, class: classLocal, dataIn: true, hasAction: true, offered: multiport},
		"\xa3\xea"+zero4+ff4+"\x00\x00")
	add(operation{run: (*u).reportOpcodes, class: classStatus, dataIn: true, hasAction: true}, "\xa3\x0c\x87\xff"+ff2+ff4+"\x00\x00")
	add(operation{run: (*u).requestSense, dataIn: true, anyLUN: true}, "\x03\x01\x00\x00\xff\x00")
	add(operation{run: (*u).succeed, class: classStatus}, "\x00\x00"+zero4)
	add(operation{run: (*u).succeed, class: classWrite}, "\x1e\x00\x00\x00\x03\x00")
	add(operation{run: (*u).startStop, class: classWrite}, "\x1b\x01\x00\x00\xf7\x00")
	add(operation{run: (*u).modeSense, class: classRead, dataIn: true}, "\x1a\x08\xff\xff\xff\x00", "\x5a\x18\xff\xff\x00\x00\x00"+ff2+"\x00")
	add(operation{run: (*u).modeSelect, class: classWrite}, "\x15\x10\x00\x00\xff\x00", "\x55\x10\x00"+zero4+ff2+"\x00")
	add(operation{run: (*u).readCapacity10, dataIn: true}, "\x25\x00"+zero4+zero4)
	add(operation{run: (*u).readCapacity16, dataIn: true, hasAction: true}, "\x9e\x10"+zero4+zero4+ff4+"\x00\x00")
	add(operation{run: (*u).readDefects, class: classRead, dataIn: true}, "\x37\x00\x1f"+zero4+ff2+"\x00", "\xb7\x1f"+range12)

	add(operation{run: (*u).read, class: classRead, dataIn: true}, "\x08"+range6, "\x28\x18"+range10, "\xa8\x18"+range12, "\x88\x18"+range16)
	add(operation{run: (*u).verify, class: classRead}, "\x2f\x16"+range10, "\xaf\x16"+range12, "\x8f\x16"+range16)
	add(operation{run: (*u).prefetch, class: classRead}, "\x34\x02"+range10, "\x90\x02"+range16)
	add(operation{run: (*u).lbaStatus, class: classRead, dataIn: true, hasAction: true}, "\x9e\x12"+range16)
	add(operation{run: (*u).synchronize, class: classWrite}, "\x35\x02"+range10, "\x91\x02"+range16)
	writing := func(run func(*DiskUnit, *task) error) operation {
		return operation{run: run, class: classWrite, changesMedium: true}
	}
	add(writing((*u).write), "\x0a"+range6, "\x2a\x18"+range10, "\xaa\x18"+range12, "\x8a\x18"+range16)
	add(writing((*u).writeAndVerify), "\x2e\x16"+range10, "\xae\x16"+range12, "\x8e\x16"+range16)
	add(writing((*u).orWrite), "\x8b\x18"+range16)
	add(writing((*u).compareAndWrite), "\x89\x18"+ff8+"\x00\x00\x00\xff\x00\x00")
	add(writing((*u).writeSame), "\x41\x08"+range10, "\x93\x09"+range16)
	add(writing((*u).unmap), "\x42\x00\x00"+zero4+ff2+"\x00")

	add(operation{run: (*u).extendedCopy, class: classWrite, hasAction: true}, "\x83\x00"+zero4+zero4+ff4+"\x00\x00")
	add(operation{run: (*u).copyStatus, class: classWrite, dataIn: true, hasAction: true}, "\x84\x00\xff\x00\x00\x00"+zero4+ff4+"\x00\x00")
	add(operation{run: (*u).copyLimits, class: classWrite, dataIn: true, hasAction: true}, "\x84\x03"+zero4+zero4+ff4+"\x00\x00")

	add(operation{run: (*u).reserve, class: classStatus, offered: reserving}, "\x16\x00"+zero4, "\x56\x00"+zero4+zero4)
	add(operation{run: (*u).release, offered: reserving}, "\x17\x00"+zero4, "\x57\x00"+zero4+zero4)
	for action := range byte(inActions) {
		add(operation{run: (*u).persistentIn, class: classPersistent, dataIn: true, hasAction: true, offered: reserving},
			string([]byte{opPersistentIn, action})+"\x00"+zero4+ff2+"\x00")
	}
	for action := range byte(outActions) {
		add(operation{run: (*u).persistentOut, class: classPersistent, hasAction: true, offered: reserving},
			string([]byte{opPersistentOut, action})+"\xff\x00\x00"+ff4+"\x00")
	}
}

func (u *DiskUnit) offers(op *operation) bool { return op.offered == nil || op.offered(&u.options) }

// find returns an operation, or unsupported and the reason.
func (u *DiskUnit) find(opcode byte, action uint32) (*operation, error) {
	opcodeKnown := false
	for _, op := range operations[opcode] {
		if !u.offers(op) {
			continue
		}
		if !op.hasAction || uint32(op.action()) == action {
			return op, nil
		}
		opcodeKnown = true
	}
	if opcodeKnown {
		return unsupported, invalidField(1)
	}
	return unsupported, errInvalidOpcode
}

func (u *DiskUnit) lookup(c *Command) (*operation, error) {
	op, err := u.find(c.CDB[0], uint32(c.serviceAction()))
	if err == nil && c.wantsACA() {
		return op, invalidField(byte(len(op.usage) - 1))
	}
	return op, err
}

// reportOpcodes is REPORT SUPPORTED OPERATION CODES (SPC-4, 6.35).
func (u *DiskUnit) reportOpcodes(t *task) error {
	var timeouts []byte
	if t.CDB[2]&0x80 != 0 {
		timeouts = []byte{1: 10, 11: 0} // no timeout is stated
	}
	option, opcode := t.CDB[2]&0x07, t.CDB[3]
	if option == 0 {
		return t.reply(u.allOpcodes(timeouts), t.u32(6))
	}
	if forms := operations[opcode]; option > 3 ||
		(len(forms) > 0 && option != 3 && forms[0].hasAction != (option == 2)) {
		return invalidField(2)
	}
	op, err := u.find(opcode, t.u16(4))
	if err != nil {
		return t.reply([]byte{0, 0x01, 0, 0}, t.u32(6))
	}
	b := append([]byte{0, 0x03, 0, byte(len(op.usage))}, op.usage...)
	if timeouts != nil {
		b[1] |= 0x80
	}
	return t.reply(append(b, timeouts...), t.u32(6))
}

func (u *DiskUnit) allOpcodes(timeouts []byte) []byte {
	b := make([]byte, 4)
	for _, forms := range &operations {
		for _, op := range forms {
			if !u.offers(op) {
				continue
			}
			entry := [8]byte{0: op.usage[0], 7: byte(len(op.usage))}
			if op.hasAction {
				entry[3], entry[5] = op.action(), 0x01
			}
			if timeouts != nil {
				entry[5] |= 0x02
			}
			b = append(append(b, entry[:]...), timeouts...)
		}
	}
	be.PutUint32(b, uint32(len(b)-4))
	return b
}
