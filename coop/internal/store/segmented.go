package store

// segmented is the segmented LRU that orders foreign blocks. A foreign block mostly moves to
// the node that wants it, so it is seldom reused in place, and S3-FIFO would
// fill its main queue once and for all. Here the foreign blocks that were reused
// anywhere have up to half of the room, which a scan cannot take, and then
// wait in line with the others.
type segmented struct{}

func (segmented) admit(s *set, w way) queueID {
	if s.slot(w).Flags&Reused != 0 {
		return foreignMain
	}
	return foreignSmall
}

func (segmented) reuse(s *set, w way) { s.move(w, foreignMain) }

func (segmented) victim(s *set) way {
	small, main := &s.queues[foreignSmall], &s.queues[foreignMain]
	for main.length > small.length {
		s.move(main.oldest, foreignSmall)
	}
	return small.oldest
}
