package backend

// Lender is a CachedReader that can also answer a read without a copy.
type Lender interface {
	// Lend adds the memory that holds a range to l, or reports false and may
	// have added a part. It never waits for I/O, and no write waits for l.
	Lend(l *Loan, off, length int64) bool
}

// Loan is memory that its lenders leave unchanged until Return, whatever is
// written meanwhile. The borrower only reads it. The zero value is empty.
type Loan struct{ pieces []lentPiece }

type lentPiece struct {
	bytes   []byte
	release func(piece []byte)
}

// Add appends a piece. Return passes it to release, unless that is nil.
func (l *Loan) Add(piece []byte, release func(piece []byte)) {
	l.pieces = append(l.pieces, lentPiece{piece, release})
}

// Empty reports whether nothing is lent.
func (l *Loan) Empty() bool { return len(l.pieces) == 0 }

// AppendRange appends to dst the pieces that hold the bytes from start up to end.
func (l *Loan) AppendRange(dst [][]byte, start, end int) [][]byte {
	for _, piece := range l.pieces {
		if from, to := max(start, 0), min(end, len(piece.bytes)); from < to {
			dst = append(dst, piece.bytes[from:to])
		}
		start, end = start-len(piece.bytes), end-len(piece.bytes)
	}
	return dst
}

// Return gives everything back, and leaves l empty.
func (l *Loan) Return() {
	for _, piece := range l.pieces {
		if piece.release != nil {
			piece.release(piece.bytes)
		}
	}
	clear(l.pieces)
	l.pieces = l.pieces[:0]
}
