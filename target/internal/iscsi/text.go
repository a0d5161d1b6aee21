package iscsi

import "strings"

// textExchange is a text request and its response, either of which may take
// several PDUs (RFC 7143, sections 11.10 and 11.11).
type textExchange struct {
	taskTag, transferTag uint32
	open                 bool
	request, response    []byte
	// The records of these targets follow response. They are written out one
	// PDU at a time, as there may be thousands.
	targets   []string
	addresses []byte
}

func (c *conn) textRequest(h *header) error {
	x := &c.text
	if tag := h.get(atTransferTag); tag == noTag {
		*x = textExchange{taskTag: h.get(atTaskTag), transferTag: (x.transferTag + 1) % noTag}
	} else if !x.open || tag != x.transferTag || h.get(atTaskTag) != x.taskTag {
		return &violation{rejectField, "a text request continues no exchange"}
	}
	if len(x.request)+h.dataLength() > maxText {
		return violationf("a text request is longer than %d bytes", maxText)
	}
	data, err := c.in.newData()
	if err != nil {
		return err
	}
	if len(data) > 0 && len(x.response)+len(x.targets) > 0 {
		return violationf("a text request has new keys before the last response is complete")
	}
	x.request = append(x.request, data...)
	if !h.has(flagContinue) {
		if err := c.answerText(); err != nil {
			return err
		}
	}

	response := h.answer(opTextDone)
	response.put(atTransferTag, noTag)
	text, more := x.next(min(c.params.maxSend, maxTextReply))
	if x.open = more || h.has(flagContinue) || !h.has(flagFinal); x.open {
		response.put(atTransferTag, x.transferTag)
		if response[1] = 0; more {
			response[1] = flagContinue
		}
	} else {
		*x = textExchange{transferTag: x.transferTag}
	}
	c.respond(h, response, text)
	return nil
}

func (c *conn) answerText() error {
	x := &c.text
	pairs, err := parsePairs(x.request)
	if err != nil {
		return violationf("%v", err)
	}
	x.request = nil
	asked := false
	for _, p := range pairs {
		switch p.key {
		case "SendTargets":
			if asked {
				return violationf("SendTargets was given twice")
			}
			asked = true
			c.sendTargets(p.value)
		case keySegment:
			c.mu.Lock()
			_, err := c.params.negotiate(p.key, p.value)
			c.mu.Unlock()
			if err != nil {
				return violationf("%v", err)
			}
		default:
			// Every other key that is known belongs to login.
			scratch := defaultParams
			if answer, err := scratch.negotiate(p.key, p.value); answer == notUnderstood {
				x.response = appendPair(x.response, p.key, answer)
			} else if answer != "" || err != nil {
				x.response = appendPair(x.response, p.key, "Reject")
			}
		}
	}
	return nil
}

// sendTargets lists what the initiator may log in to. A normal session learns
// only of its own target (appendix C).
func (c *conn) sendTargets(which string) {
	x, directory := &c.text, c.server.directory
	x.addresses = nil
	for _, portal := range portalsOf(directory) {
		x.addresses = appendPair(x.addresses, "TargetAddress", portal.format(c.local))
	}
	if c.unit != nil {
		if which == "" || which == "All" || strings.EqualFold(which, c.session.Target) {
			x.targets = []string{c.session.Target}
		}
		return
	}
	for _, t := range directory.Targets() {
		if (which == "All" || strings.EqualFold(which, t.Name)) && t.Admits(c.session.Initiator, c.peer.Addr()) {
			x.targets = append(x.targets, t.Name)
		}
	}
}

// next takes up to limit bytes of the response.
func (x *textExchange) next(limit int) (text []byte, more bool) {
	for len(x.response) < limit && len(x.targets) > 0 {
		x.response = append(appendPair(x.response, "TargetName", x.targets[0]), x.addresses...)
		x.targets = x.targets[1:]
	}
	n := min(len(x.response), limit)
	text, x.response = x.response[:n], x.response[n:]
	return text, len(x.response)+len(x.targets) > 0
}
