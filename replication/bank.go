// Package replication turns other machines' spare memory into reliable storage.
package replication

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
)

type Network interface {
	Call(ctx context.Context, node string, request, reply []byte) ([]byte, error)
}

type Store interface {
	Get(key string) []byte
	Keys(prefix string) []string
	Sync(ctx context.Context) error
	Update(ctx context.Context, key string, change func(old []byte) ([]byte, error)) error
}

type Config struct {
	Node, Domain             string
	BlockSize                int
	Network                  Network
	Store                    Store
	BufferQuota, BufferLimit int64
	Repair                   string
	RepairBandwidth          int64
	Allocation               string
	Logger                   *zap.Logger
}

type Node struct{ Name, Domain, Address string }

type Key struct {
	Layer [16]byte
	Term  uint64
	Block int64
}

var (
	ErrInvalid     = errors.New("invalid request")
	ErrNotFound    = errors.New("not found")
	ErrTooLarge    = errors.New("too large")
	ErrOverQuota   = errors.New("over quota")
	ErrUnavailable = errors.New("the bank is unavailable")
	ErrJournalLost = errors.New("the write-back journal is lost")
)

type Token struct {
	ID, Name, Secret string
	Expires          time.Time
	Revoked          bool
}

type Level struct {
	Level                    string
	Met                      bool
	DataShards, ParityShards int
	Survival                 float64
}

type Account struct {
	Name                                       string
	Present                                    bool
	Memory, Used                               int64
	Since, Until                               time.Time
	LossRate, ByteHours                        float64
	PromisesKept, PromisesBroken, WrongReplies int
}

type Status struct {
	Capacity, Used           int64
	Stripes, DegradedStripes int
	Levels                   []Level
	Accounts                 []Account
}

type Member struct {
	Name, State, Address, Domain string
	Memory                       int64
}

type Stats struct {
	BlocksStored, BlocksDropped, BlocksRead, BlocksRebuilt uint64
	RepairedBytes, StripesLost, WrongReplies               uint64
	JournaledBytes, DestagedBytes                          uint64
	DirtyBytes, HeldBytes                                  int64
}

type Bank struct{}

func New(Config) (*Bank, error) { return &Bank{}, nil }
func (b *Bank) Close() error    { return nil }
func (b *Bank) Serve(ctx context.Context, from string, request, reply []byte) ([]byte, error) {
	return nil, ErrUnavailable
}
func (b *Bank) TryServe(from string, request, reply []byte) ([]byte, bool)    { return nil, false }
func (b *Bank) SetNodes([]Node)                                               {}
func (b *Bank) ServeGuest(c net.Conn)                                         { _ = c.Close() }
func (b *Bank) Put(key Key, version uint64, block []byte, reliability string) {}
func (b *Bank) Has(key Key, minVersion uint64) bool                           { return false }
func (b *Bank) Get(ctx context.Context, first Key, minVersions []uint64, p []byte) []bool {
	return make([]bool, len(minVersions))
}
func (b *Bank) Forget(first Key, blocks int64) {}
func (b *Bank) Drop(layer [16]byte)            {}
func (b *Bank) DropAll()                       {}
func (b *Bank) IssueToken(ctx context.Context, name string, lifetime time.Duration) (Token, error) {
	return Token{}, ErrUnavailable
}
func (b *Bank) Tokens() []Token                                  { return nil }
func (b *Bank) RevokeToken(ctx context.Context, id string) error { return ErrNotFound }
func (b *Bank) PutBuffer(ctx context.Context, key, reliability string, body io.Reader) error {
	return ErrUnavailable
}
func (b *Bank) GetBuffer(ctx context.Context, key string) ([]byte, error) { return nil, ErrNotFound }
func (b *Bank) DeleteBuffer(ctx context.Context, key string) error        { return ErrNotFound }
func (b *Bank) Status() Status                                            { return Status{} }
func (b *Bank) Members() []Member                                         { return nil }
func (b *Bank) Stats() Stats                                              { return Stats{} }
func (b *Bank) AcceptLoss(ctx context.Context, volumeID string) error     { return nil }
func (b *Bank) DropJournal(ctx context.Context, volumeID string) error    { return nil }
func (b *Bank) Unfinished(volumeID string) bool                           { return false }
func (b *Bank) Leave(ctx context.Context) error                           { return nil }

type JournalOptions struct{ WriteBack, FlushToPeers bool }

type JournalStatus struct {
	Active     bool
	Reason     string
	DirtyBytes int64
	Tolerance  int
	Holders    []string
}

type Journal struct{ backend.Disk }

func (b *Bank) Journal(ctx context.Context, volumeID string, term uint64, d backend.Disk, o JournalOptions) (*Journal, error) {
	return &Journal{d}, nil
}
func (j *Journal) ReadCached(p []byte, off int64) bool {
	c, ok := j.Disk.(backend.CachedReader)
	return ok && c.ReadCached(p, off)
}
func (j *Journal) Mapped(off, length int64) (int64, bool, error) {
	if m, ok := j.Disk.(backend.Mapper); ok {
		return m.Mapped(off, length)
	}
	return length, true, nil
}
func (j *Journal) SetOptions(JournalOptions)   {}
func (j *Journal) Drain(context.Context) error { return j.Flush() }
func (j *Journal) Status() JournalStatus       { return JournalStatus{} }
func (j *Journal) Close() error                { return j.Flush() }
func (j *Journal) Abandon()                    {}
