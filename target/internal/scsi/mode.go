package scsi

import "bytes"

const (
	pageErrorRecovery = 0x01
	pageCaching       = 0x08
	pageControl       = 0x0A
	pageExceptions    = 0x1C
	pageAll           = 0x3F

	// softwareWriteProtect, in byte 4 of the control page, is the one bit that
	// can be changed. WCE cannot: a crash would silently turn it back on under
	// an initiator that had stopped flushing.
	softwareWriteProtect = 0x08
)

// modePage returns a page's values, or nil if there is no such page.
func modePage(code byte, writeProtected bool) []byte {
	switch code {
	case pageErrorRecovery, pageExceptions:
		b := []byte{code, 10, 11: 0}
		if code == pageExceptions {
			b[2] = 0x08 // DEXCPT
		}
		return b
	case pageCaching:
		return []byte{code, 18, 0x04 /* WCE */, 19: 0}
	case pageControl:
		// GLTSD; commands may be reordered; BUSY may last without limit.
		b := []byte{code, 10, 0x02, 0x10, 8: 0xFF, 0xFF, 11: 0}
		if writeProtected {
			b[4] = softwareWriteProtect
		}
		return b
	}
	return nil
}

func (u *DiskUnit) isWriteProtected() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.writeProtected
}

func (u *DiskUnit) modeSense(t *task) error {
	const current, changeable, saved = 0, 1, 3
	control, code, subpage := t.CDB[2]>>6, t.CDB[2]&0x3F, t.CDB[3]
	if control == saved {
		return errCannotSave
	}
	if subpage != 0 && subpage != 0xFF {
		return invalidField(3)
	}
	protected := u.isWriteProtected()
	var pages []byte
	for c := range byte(pageAll) {
		page := modePage(c, protected && control == current)
		if page == nil || (c != code && code != pageAll) {
			continue
		}
		if control == changeable {
			clear(page[2:])
			if c == pageControl {
				page[4] = softwareWriteProtect
			}
		}
		pages = append(pages, page...)
	}
	if pages == nil {
		return invalidField(2)
	}

	device := byte(0x10) // DPOFUA
	if protected || u.options.ReadOnly {
		device |= 0x80
	}
	var descriptor []byte
	if t.CDB[1]&0x08 == 0 {
		descriptor = u.blockDescriptor(t.CDB[0] == opModeSense10 && t.CDB[1]&0x10 != 0)
	}
	body := append(descriptor, pages...)
	if t.CDB[0] == opModeSense6 {
		header := []byte{byte(3 + len(body)), 0, device, byte(len(descriptor))}
		return t.reply(append(header, body...), uint32(t.CDB[4]))
	}
	longLBA := byte(len(descriptor) / 16)
	header := []byte{0, byte(6 + len(body)), 0, device, longLBA, 0, 0, byte(len(descriptor))}
	return t.reply(append(header, body...), t.u16(7))
}

func (u *DiskUnit) blockDescriptor(long bool) []byte {
	if long {
		return be.AppendUint64(be.AppendUint64(nil, u.capacity()), uint64(u.sector))
	}
	return be.AppendUint32(be.AppendUint32(nil, uint32(min(u.capacity(), 0xFFFFFFFF))), uint32(u.sector))
}

func (u *DiskUnit) modeSelect(t *task) error {
	length := t.u16(7)
	if t.CDB[0] == opModeSelect6 {
		length = uint32(t.CDB[4])
	}
	if t.CDB[1]&0x01 != 0 {
		return invalidField(1) // pages cannot be saved
	}
	list, err := t.parameters(length)
	if err != nil || length == 0 {
		return err
	}
	pages, err := u.skipModeHeader(list, t.CDB[0] == opModeSelect10)
	if err != nil {
		return err
	}
	if len(pages) > 0 && t.CDB[1]&0x10 == 0 {
		return invalidField(1) // only the standard page format is known
	}
	return u.change(t, func() error {
		before := u.isWriteProtected()
		protect, err := parseModePages(pages, before)
		if err != nil || protect == before {
			return err
		}
		u.apply(func() {
			u.writeProtected = protect
			for id, n := range u.known() {
				if id != t.from {
					n.pending |= attentionModes
				}
			}
		})
		return nil
	})
}

// skipModeHeader returns the pages, once it has checked that the block
// descriptor, if there is one, changes nothing.
func (u *DiskUnit) skipModeHeader(list []byte, ten bool) ([]byte, error) {
	var header, length int
	switch {
	case ten && len(list) >= 8:
		header, length = 8, int(be.Uint16(list[6:]))
	case !ten && len(list) >= 4:
		header, length = 4, int(list[3])
	default:
		return nil, errParameterLength
	}
	if header+length > len(list) {
		return nil, errParameterLength
	}
	if length > 0 {
		got, want := list[header:header+length], u.blockDescriptor(ten && list[4]&0x01 != 0)
		unchanged := bytes.Equal(got, want)
		clear(want[:len(want)/2]) // zero blocks also means the present capacity
		if !unchanged && !bytes.Equal(got, want) {
			return nil, errInvalidParameter
		}
	}
	return list[header+length:], nil
}

// parseModePages returns the write protection that the pages ask for.
func parseModePages(pages []byte, protect bool) (bool, error) {
	for len(pages) > 0 {
		if len(pages) < 2 || len(pages) < 2+int(pages[1]) {
			return false, errParameterLength
		}
		page, code := pages[:2+int(pages[1])], pages[0]&0x7F
		if code == pageControl && len(page) > 4 {
			protect = page[4]&softwareWriteProtect != 0
		}
		if want := modePage(code, protect); want == nil || !bytes.Equal(page[1:], want[1:]) {
			return false, errInvalidParameter
		}
		pages = pages[len(page):]
	}
	return protect, nil
}
