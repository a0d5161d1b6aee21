package api

// IO counts a volume's commands over all nodes, each since its own start.
type IO struct {
	Reads      uint64 `json:"reads"`
	Writes     uint64 `json:"writes"`
	ReadBytes  uint64 `json:"read_bytes"`
	WriteBytes uint64 `json:"write_bytes"`
	// Errors counts failed commands, and ThrottledSeconds adds up the times that the volume's limits held them.
	Errors           uint64  `json:"errors,omitempty"`
	ThrottledSeconds float64 `json:"throttled_seconds,omitempty"`
}

// Activity is what a volume did in the last seconds, over all nodes.
type Activity struct {
	Read  Traffic `json:"read"`
	Write Traffic `json:"write"`
	Flush Traffic `json:"flush,omitzero"`
	Unmap Traffic `json:"unmap,omitzero"`
	// Sources has the bytes a second that its reads took from each source.
	Sources Reads `json:"sources"`
}

// Traffic is a volume's recent commands of one kind.
type Traffic struct {
	IOPS float64 `json:"iops"`
	// Bandwidth is in bytes a second, and the percentiles of latency in seconds.
	Bandwidth float64 `json:"bandwidth"`
	P50       float64 `json:"p50"`
	P99       float64 `json:"p99"`
	// QueueDepth is the mean number of commands under way, and Throttled of those that the volume's limits held.
	QueueDepth float64 `json:"queue_depth"`
	Throttled  float64 `json:"throttled"`
	// Errors is in failed commands a second.
	Errors float64 `json:"errors"`
}

// Reads counts the bytes that this node's reads took from each source since it started.
type Reads struct {
	RAM       uint64 `json:"ram"`
	SSD       uint64 `json:"ssd"`
	Peer      uint64 `json:"peer"`
	Volunteer uint64 `json:"volunteer"`
	Disk      uint64 `json:"disk"`
	// Prefetched is the part of RAM that prefetch had brought there, in time or while the read waited.
	Prefetched uint64 `json:"prefetched"`
}
