package node

import (
	"cmp"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
)

// metrics reads the packages' counters at each scrape. Every label but
// `volume` has a fixed set of values.
func (n *Node) metrics() prometheus.Gatherer {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{n})
	return registry
}

type collector struct{ *Node }

// Describe sends nothing, which leaves the checking to each scrape.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := scrape(out)
	c.collectCluster(s)
	c.collectPool(s)
	c.collectVolumes(s)
	c.collectISCSI(s)
	c.collectCache(s)
	c.collectBank(s)
}

type scrape chan<- prometheus.Metric

type number interface {
	int | int64 | uint64 | float64
}

// emit sends one sample; a name that ends in _total is a counter.
func emit[T number](s scrape, name, help string, value T) {
	emitBy(s, name, help, "", map[string]T{"": value})
}

func emitBy[T number](s scrape, name, help, label string, values map[string]T) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	for labelValue, value := range values {
		var labels prometheus.Labels
		if label != "" {
			labels = prometheus.Labels{label: labelValue}
		}
		s <- prometheus.MustNewConstMetric(prometheus.NewDesc("cardd_"+name, help, nil, labels), kind, float64(value))
	}
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

func (c collector) collectCluster(s scrape) {
	emitBy(s, "build_info", "The version that runs.", "version", map[string]int{c.version: 1})
	emit(s, "ready", "1 while /readyz answers 200.", oneIf(c.Ready() == nil))
	emit(s, "cluster_quorum", "1 while the cluster has a quorum.", oneIf(c.cluster.Quorum()))
	emit(s, "cluster_lease", "1 while this node holds its lease.", oneIf(c.cluster.LeaseHeld()))
	nodes, volunteers := map[string]int{"alive": 0, "failed": 0, "left": 0}, map[string]int{"alive": 0, "failed": 0, "left": 0}
	for _, member := range c.members() {
		if member.Role == "node" {
			nodes[member.State]++
		} else {
			volunteers[member.State]++
		}
	}
	emitBy(s, "cluster_nodes", "Nodes, by state.", "state", nodes)
	emitBy(s, "bank_volunteers", "Volunteers, by state.", "state", volunteers)

	sent, received := map[string]uint64{}, map[string]uint64{}
	for name, service := range map[string]peer.Service{
		"cache": peer.ServiceCache, "forwarding": peer.ServiceVolume, "disk_node": peer.ServiceLayer,
		"journal": peer.ServiceBank, "admin": peer.ServiceManage,
	} {
		stats := c.cluster.Peers().Stats(service)
		sent[name], received[name] = stats.Sent, stats.Received
	}
	control := c.cluster.Stats()
	sent["gossip"], received["gossip"] = control.GossipSent, control.GossipReceived
	sent["raft"], received["raft"] = control.RaftSent, control.RaftReceived
	emitBy(s, "cluster_sent_bytes_total", "Bytes sent to other nodes, by purpose.", "purpose", sent)
	emitBy(s, "cluster_received_bytes_total", "Bytes received from other nodes, by purpose.", "purpose", received)

	var open, offline, degraded, unsettled, writeThrough int
	var dirtyAge, drainTime float64
	for _, report := range c.volumes.States("") {
		if journal := report.WriteBack; journal != nil {
			dirtyAge, drainTime = max(dirtyAge, journal.DirtySeconds), max(drainTime, journal.DrainSeconds)
		}
		open += oneIf(report.Open)
		offline += oneIf(!report.Open && report.Problem != "" || report.Failing != "")
		degraded += oneIf(report.Degraded != "")
		unsettled += oneIf(report.Notice != "")
		writeThrough += oneIf(report.WriteBack != nil && !report.WriteBack.Active)
	}
	emit(s, "volumes", "Volumes in the cluster.", len(c.cluster.State().Volumes))
	emit(s, "volumes_open", "Volumes that are open on this node.", open)
	emit(s, "volumes_offline", "Volumes that this node should serve and cannot.", offline)
	emit(s, "volumes_degraded", "Volumes of this node that lately failed a command, as on a bad sector or a full disk.", degraded)
	emit(s, "volumes_unsettled", "Volumes of this node that wait for a former owner's lock to return to their own layer.", unsettled)
	emit(s, "journal_dirty_age_seconds", "Age of the oldest dirty data of this node's volumes.", dirtyAge)
	emit(s, "journal_drain_seconds", "The longest that a volume of this node would take to drain, at its disk's recent rate.", drainTime)
	_, failing := c.manage.ScheduleProblems()
	emit(s, "schedules_failing", "Schedules of the cluster with a missed or failed run, until a later one succeeds.", failing)
	faults := map[string]int{}
	for part, list := range c.faults() {
		faults[part] = len(list)
	}
	emitBy(s, "faults", "Faults of this node's own storage, by part.", "part", faults)
	emit(s, "volumes_fallen_back", "Write-back volumes of this node that write through for lack of holders or of room in the pool.", writeThrough)
}

func (c collector) collectPool(s scrape) {
	space := cmp.Or(c.manage.LastPoolSpace(), &api.PoolSpace{})
	emit(s, "pool_size_bytes", "The size of this node's pool, or 0 until it is known.", space.Size)
	emit(s, "pool_free_bytes", "What is free of it.", space.Free)
	emit(s, "pool_used_bytes", "What is in use of it.", space.Used)
	emit(s, "pool_provisioned_bytes", "The sum of the sizes of its volumes.", space.Provisioned)
	emit(s, "pool_provision_limit_bytes", "The most that may be provisioned in it, or 0 for no limit.", space.Limit)
	var mapBytes int64
	var waited time.Duration
	if d := c.layers.Pool.Device; d != nil {
		mapBytes, waited = d.Stats()
	}
	emit(s, "pool_map_bytes", "RAM that holds the maps of layers on a device.", mapBytes)
	emit(s, "pool_wait_seconds_total", "Time that writes have waited for extents of a device.", waited.Seconds())
}

func (c collector) collectISCSI(s scrape) {
	stats := c.server.Stats()
	emit(s, "iscsi_connections", "Open connections, logged in or not.", stats.Connections)
	emit(s, "iscsi_sessions", "Sessions that are logged in.", stats.Sessions)
	emit(s, "iscsi_tasks", "Commands that wait or run.", stats.Tasks)
	emit(s, "iscsi_buffer_bytes", "Memory that commands hold for their data.", stats.BufferBytes)
	emit(s, "iscsi_logins_total", "Logins that succeeded.", stats.Logins)
	emit(s, "iscsi_login_failures_total", "Logins that were refused.", stats.LoginFailures)
	emit(s, "iscsi_protocol_errors_total", "Connections ended for breaking a rule or a limit.", stats.ProtocolErrors)
}

func (c collector) collectCache(s scrape) {
	stats, moves := c.cache.Stats(), c.cache.PrefetchStats()
	emitBy(s, "read_bytes_total", "Bytes that reads took from each source.", "source", map[string]uint64{
		"ram": stats.RAMBytes, "ssd": stats.SSDBytes, "peer": stats.PeerBytes, "volunteer": stats.VolunteerBytes, "disk": stats.DiskBytes,
	})
	emit(s, "read_prefetched_bytes_total", "The part of the bytes from RAM that prefetch had brought there, in time or late.", stats.PrefetchedBytes)
	emitBy(s, "read_latency_seconds", "The recent time of one read from each source.", "source", map[string]float64{
		"ssd": stats.SSDLatency.Seconds(), "peer": stats.PeerLatency.Seconds(),
		"volunteer": stats.VolunteerLatency.Seconds(), "disk": stats.DiskLatency.Seconds(),
	})
	emit(s, "cache_reads_total", "Reads that reached the cache.", stats.Reads)
	emit(s, "cache_read_misses_total", "Reads that went to the backing disk.", stats.ReadMisses)
	emit(s, "cache_read_waits_total", "Other reads that waited for a prefetch or a read in flight.", stats.ReadWaits)
	emit(s, "cache_block_hits_total", "Blocks that reads found in some cache.", stats.BlockHits)
	emit(s, "cache_block_misses_total", "Blocks that reads found in none.", stats.BlockMisses)
	emitBy(s, "cache_capacity_bytes", "The size of each tier.", "tier", map[string]int64{"ram": stats.Memory, "ssd": stats.Disk})
	emitBy(s, "cache_used_bytes", "What each tier holds.", "tier", map[string]int64{"ram": stats.MemoryUsed, "ssd": stats.DiskUsed})
	emit(s, "cache_lent_bytes", "RAM that holds blocks for other nodes.", stats.MemoryGuests)
	emit(s, "cache_provider", "1 while this node holds blocks for others.", oneIf(stats.Role == "provider"))
	emit(s, "cache_served_bytes_total", "Bytes that peers fetched from this node.", stats.ServedBytes)
	emitBy(s, "cache_evictions_to_peers_total", "Evicted blocks meant for a peer, by outcome.", "outcome",
		map[string]uint64{"sent": stats.Forwarded, "dropped": stats.ForwardsDropped})
	emit(s, "cache_peer_errors_total", "Failed calls to peers, and bad replies.", stats.PeerErrors)
	emit(s, "cache_races_total", "Late reads that were raced against the disk.", stats.Races)
	emitBy(s, "cache_skipping_layers", "Layers for which some work costs more than it saves, and is skipped.", "work",
		map[string]int{"first_misses": stats.SkippingFirstMisses, "bulk_writes": stats.SkippingBulkWrites, "peers": stats.SkippingPeers})
	emitBy(s, "cache_bypassed_bytes_total", "Bytes that were not kept for that reason.", "op",
		map[string]uint64{"read": stats.BypassedReadBytes, "write": stats.BypassedWriteBytes})
	emit(s, "prefetch_blocks_total", "Blocks prefetched into RAM.", stats.Prefetched)
	emitBy(s, "prefetch_outcomes_total", "Prefetched blocks, by what became of them.", "outcome",
		map[string]uint64{"used": stats.PrefetchUsed, "late": stats.PrefetchLate, "wasted": stats.PrefetchWasted})
	emit(s, "prefetch_disk_bytes_total", "Bytes that prefetch read from the disk, through any node.", stats.PrefetchDiskBytes)
	emitBy(s, "prefetch_moved_bytes_total", "Bytes that prefetch moved, by kind of move.", "move",
		map[string]uint64{"disk_to_local": moves.DiskToLocal, "peer_to_local": moves.PeerToLocal, "disk_to_peer": moves.DiskToPeer})
}

func (c collector) collectBank(s scrape) {
	status, stats := c.bank.Status(), c.bank.Stats()
	emit(s, "bank_capacity_bytes", "Memory that volunteers lend.", status.Capacity)
	emit(s, "bank_used_bytes", "Lent memory that holds shards.", status.Used)
	emit(s, "bank_stripes", "Stripes of this node.", status.Stripes)
	emit(s, "bank_degraded_stripes", "Stripes that await repair.", status.DegradedStripes)
	met := map[string]int{}
	for _, level := range status.Levels {
		met[level.Level] = oneIf(level.Met)
	}
	emitBy(s, "bank_level_met", "1 while the volunteers can meet a reliability level.", "level", met)
	emitBy(s, "bank_blocks_total", "Blocks that went to or came from the bank.", "event", map[string]uint64{
		"stored": stats.BlocksStored, "dropped": stats.BlocksDropped, "read": stats.BlocksRead, "rebuilt": stats.BlocksRebuilt,
	})
	emit(s, "bank_repaired_bytes_total", "Bytes of shards that were made again or moved.", stats.RepairedBytes)
	emit(s, "bank_lost_stripes_total", "Stripes lost beyond their parity.", stats.StripesLost)
	emit(s, "bank_wrong_replies_total", "Replies of volunteers that failed their check.", stats.WrongReplies)
	emit(s, "journal_written_bytes_total", "Bytes answered from the journal.", stats.JournaledBytes)
	emit(s, "journal_destaged_bytes_total", "Dirty bytes written to the backing disk.", stats.DestagedBytes)
	emit(s, "journal_dirty_bytes", "Bytes that are journaled and not yet on the backing disk.", stats.DirtyBytes)
	emit(s, "journal_held_bytes", "Space that is taken in this node's journal, for its own volumes and those of others.", stats.HeldBytes)
	emit(s, "journal_size_bytes", "Space in this node's journal.", stats.JournalSize)
}
