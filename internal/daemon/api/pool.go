package api

// Pool is a directory or a device that holds layers.
type Pool struct {
	ID   string `json:"id"`
	Path string `json:"path"`
}

// PoolSpace is the room in a pool, in bytes.
type PoolSpace struct {
	ID   string `json:"id"`
	Path string `json:"path"`
	Size int64  `json:"size"`
	Used int64  `json:"used"`
	Free int64  `json:"free"`
	// Provisioned is the sum of the sizes of its volumes.
	Provisioned int64 `json:"provisioned"`
	// Overprovision is the most that Provisioned may be, as a multiple of Size, and Limit that in bytes. Both are 0 for no limit.
	Overprovision float64 `json:"overprovision,omitempty"`
	Limit         int64   `json:"limit,omitempty"`
}

// CheckPool asks for a check of a pool's metadata.
type CheckPool struct {
	FreeLeaks bool `json:"free_leaks,omitempty"`
}

// PoolCheck is what a check found.
type PoolCheck struct {
	Layers   int      `json:"layers"`
	Problems []string `json:"problems"`
	// Orphans are layers that no volume has. Leaked counts their bytes, and those that no layer has.
	Orphans []string `json:"orphans"`
	Leaked  int64    `json:"leaked"`
	Freed   bool     `json:"freed"`
}
