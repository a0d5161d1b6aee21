package replication

import (
	"context"
	"fmt"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/replication/internal/journal"
)

// abandonedTime outlasts an owner's attempt to record a new journal. One that
// has been silent and unrecorded for so long is not worth Leave's wait.
const abandonedTime = 8 * time.Second

// largeJournals is more than Leave waits for.
const largeJournals = 64 << 20

// JournalOptions are a volume's write settings.
type JournalOptions struct {
	// WriteBack answers a write once other machines hold it.
	WriteBack bool
	// FlushToPeers lets that satisfy a flush too, though no disk has it yet.
	FlushToPeers bool
	// FlushToJournal answers a flush once every holder has synced its journal.
	FlushToJournal bool
}

// JournalStatus is the state of a volume's write-back.
type JournalStatus struct {
	// Active is false while writes go to the disk, and Reason says why. It also
	// says when other volumes leave an active journal little room.
	Active     bool
	Reason     string
	DirtyBytes int64
	// Tolerance is how many holders may be lost together with the owner.
	Tolerance int
	Holders   []string
	// Age is that of the oldest dirty data, and DrainTime what all of it would take at the disk's recent rate.
	Age, DrainTime time.Duration
	// Alone says that only the owner has some of it.
	Alone bool
	// Needs names the other nodes whose copies have not been replaced.
	Needs []string
}

// Journal is a disk with its dirty data on top. It is a backend.Disk,
// CachedReader, Lender and Mapper.
type Journal struct{ j *journal.Journal }

// Journal must be called by every new owner of a writable volume, whatever its
// options, once the owner before can no longer write. It takes that owner's
// journal over, and drains it to d while it serves. ErrJournalLost may pass if a holder was only out of
// reach, so try again now and then.
func (b *Bank) Journal(ctx context.Context, volumeID string, term uint64, d backend.Disk, o JournalOptions) (*Journal, error) {
	j, err := b.journals.Open(ctx, volumeID, term, d, journal.Options(o))
	if err != nil {
		return nil, err
	}
	return &Journal{j}, nil
}

// Size is that of the disk.
func (j *Journal) Size() int64 { return j.j.Size() }

// Read returns the newest acknowledged data.
func (j *Journal) Read(p []byte, off int64) error { return j.j.Read(p, off) }

// ReadCached is Read, if memory suffices.
func (j *Journal) ReadCached(p []byte, off int64) bool { return j.j.ReadCached(p, off) }

// Lend is ReadCached without the copy.
func (j *Journal) Lend(l *backend.Loan, off, length int64) bool { return j.j.Lend(l, off, length) }

// Mapped counts dirty writes as mapped, and dirty trims as holes.
func (j *Journal) Mapped(off, length int64) (run int64, mapped bool, err error) {
	return j.j.Mapped(off, length)
}

// Write returns once p is on every holder, or else on the disk.
func (j *Journal) Write(p []byte, off int64) error { return j.j.Write(p, off) }

// Trim is journaled like a write.
func (j *Journal) Trim(off, length int64) error { return j.j.Trim(off, length) }

// Flush waits for the disk, unless the options say otherwise and write-back is active.
func (j *Journal) Flush() error { return j.j.Flush() }

// SetOptions applies to the calls that follow.
func (j *Journal) SetOptions(o JournalOptions) { j.j.SetOptions(journal.Options(o)) }

// Status does no I/O.
func (j *Journal) Status() JournalStatus { return JournalStatus(j.j.Status()) }

// Lost is ErrJournalLost once no holder could supply dirty data. Abandon the journal then, and open it again.
func (j *Journal) Lost() error { return j.j.Lost() }

// Drain makes every write so far durable on the disk, and leaves nothing to replay.
// Writes go on meanwhile, and wait only for the last of it.
func (j *Journal) Drain(ctx context.Context) error { return j.j.Drain(ctx) }

// Close drains and stops, but leaves the disk open. If it fails, the next
// owner replays the journal.
func (j *Journal) Close() error { return j.j.Close() }

// Abandon stops at once and leaves the journal for the next owner. It returns
// when no write to the disk is running.
func (j *Journal) Abandon() { j.j.Abandon() }

// Unfinished reports whether a volume's disk may lack acknowledged writes.
func (b *Bank) Unfinished(volumeID string) bool { return b.journals.Unfinished(volumeID) }

// AcceptLoss follows ErrJournalLost: the next call of Journal replays the
// journal if it can, and otherwise goes on without it.
func (b *Bank) AcceptLoss(ctx context.Context, volumeID string) error {
	return b.journals.AcceptLoss(ctx, volumeID)
}

// DropJournal discards the journal of a volume that was deleted.
func (b *Bank) DropJournal(ctx context.Context, volumeID string) error {
	return b.journals.Drop(ctx, volumeID)
}

// Leave prepares for Close: it waits until other nodes have moved their
// journals off this one. Those too large to drain soon stay in its file.
func (b *Bank) Leave(ctx context.Context) error {
	b.held.Leave()
	for sweepAt := time.Now(); ; {
		usage := b.held.Usage()
		left := usage.Logs
		if left == 0 || usage.Open == 0 && usage.Used > largeJournals {
			return nil
		}
		if time.Since(sweepAt) > time.Second {
			_ = b.sweep(ctx, abandonedTime, false) // if it fails, the wait goes on
			sweepAt = time.Now()
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("this node still holds %d journals: %w", left, ctx.Err())
		case <-time.After(10 * time.Millisecond):
		}
	}
}
