package store

// segmented is the segmented LRU that orders guests. A guest mostly moves to
// the node that wants it, so it is seldom reused in place, and S3-FIFO would
// fill its main queue once and for all. Here the guests that were reused
// anywhere have up to half of the room, which a scan cannot take, and then
// wait in line with the others.
type segmented struct{}

func (segmented) admit(s *set, w way) queueID {
	if s.slot(w).Flags&Reused != 0 {
		return guestMain
	}
	return guestSmall
}

func (segmented) reuse(s *set, w way) { s.move(w, guestMain) }

func (segmented) victim(s *set) way {
	small, main := &s.queues[guestSmall], &s.queues[guestMain]
	for main.length > small.length {
		s.move(main.oldest, guestSmall)
	}
	return small.oldest
}
