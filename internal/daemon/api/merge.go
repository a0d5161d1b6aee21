package api

// The kinds of Merge.
const (
	KindMerge   = "merge"
	KindFlatten = "flatten"
	KindRestore = "restore"
)

// Merge is a copy between a volume's layers that goes on behind its I/O.
type Merge struct {
	Kind string `json:"kind"`
	// Done is the offset that it has reached of Total. Both are 0 until it runs.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	// Waiting is why it does not get on. It tries again by itself.
	Waiting string `json:"waiting,omitempty"`
}
