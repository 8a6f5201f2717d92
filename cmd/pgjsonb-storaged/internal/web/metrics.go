package web

import (
	"math"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
	"pgjsonb-storaged/internal/timing"
)

// metrics asks no database, so that it answers when PostgreSQL does not.
func (s *Site) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.CollectorFunc(func(to chan<- prometheus.Metric) {
			for _, storage := range s.Daemon.Summary().Storages {
				meter{to, storage.Name}.collect(storage)
			}
		}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// The names are public: dashboards and alerts depend on them.
func (m meter) collect(s status.Storage) {
	m.gauge("clients", "Registered clients.", float64(len(s.Clients)))
	m.counter("loads_total", "Records sent to clients.", s.Loads)
	m.histogram("load_seconds", "Time to find and rebuild a record that was asked for.", s.LoadTime)
	m.counter("cache_hits_total", "Records found in the cache.", s.CacheHits)
	m.gauge("cache_bytes", "Memory that the cache holds.", float64(s.CacheBytes))
	m.counter("stores_total", "Records received.", s.Stores)
	m.counter("opaque_records_total", "Records received that have no JSON state.", s.Opaque)
	m.counter("commits_total", "Commits through this daemon.", s.Commits)
	m.counter("aborts_total", "Transactions begun and not committed.", s.Aborts)
	m.histogram("commit_seconds", "Time from a vote until its commit is durable.", s.CommitTime)
	m.counter("conflicts_total", "Votes that raised a conflict, or sent one to the client.", s.Conflicts)
	m.counter("conflicts_resolved_total", "Objects that the daemon merged.", s.ConflictsResolved)
	m.histogram("lock_wait_seconds", "Time from asking for the commit lock until it is granted.", s.LockWait)
	m.gauge("lock_waiters", "Votes that wait for the commit lock.", float64(s.Waiting))
	m.gauge("commits_blocked", "1 while commits make no progress; the log and the status page say why.", map[bool]float64{true: 1}[s.BlockedBy != ""])
	m.histogram("invalidation_lag_seconds", "Time from another daemon's vote until this one announces the commit.", s.Feed.Lag)
	m.gauge("log_read_age_seconds", "Time since the commit log was last read.", s.Feed.Age.Seconds())
	m.gauge("pool_in_use", "Pooled connections in use.", float64(s.Pool.InUse))
	m.gauge("pool_open", "Pooled connections.", float64(s.Pool.Open))
	m.gauge("pool_limit", "The most pooled connections.", float64(s.Pool.Limit))
	m.value("pool_wait_seconds_total", "Time spent waiting for a pooled connection.", prometheus.CounterValue, s.Pool.Waited.Seconds())
	m.counter("blob_reads_total", "Blobs read.", s.Blobs.Reads)
	m.counter("blob_read_bytes_total", "Bytes of blobs read.", s.Blobs.ReadBytes)
	m.counter("blob_cache_misses_total", "Blobs fetched from chunks or S3.", s.Blobs.Fetches)
	m.counter("blob_writes_total", "Blobs received.", s.Blobs.Received)
	m.counter("blob_written_bytes_total", "Bytes of blobs received.", s.Blobs.Bytes)
	m.gauge("pack_running", "1 while this daemon packs.", map[bool]float64{true: 1}[s.Packs.Running])
	m.counter("packs_total", "Packs that this daemon has completed.", s.Packs.Done)
	m.counter("pack_failures_total", "Packs that failed.", s.Packs.Failed)
	if s.Backups != nil {
		m.collectBackups(*s.Backups)
	}
}

func (m meter) collectBackups(b status.Backups) {
	age := math.Inf(1) // so that an alert on the age also fires when there is no backup
	if !b.LastGood.IsZero() {
		age = time.Since(b.LastGood).Seconds()
	}
	m.gauge("backup_age_seconds", "Time since the last good backup; +Inf if there is none.", age)
	m.gauge("backup_running", "1 while this daemon makes a backup.", map[bool]float64{true: 1}[b.Running])
	m.counter("backup_failures_total", "Backups that failed.", b.Failed)
}

type meter struct {
	to      chan<- prometheus.Metric
	storage string
}

func (m meter) describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("pgjsonb_"+name, help, nil, prometheus.Labels{"storage": m.storage})
}

func (m meter) value(name, help string, kind prometheus.ValueType, value float64) {
	m.to <- prometheus.MustNewConstMetric(m.describe(name, help), kind, value)
}

func (m meter) gauge(name, help string, value float64) {
	m.value(name, help, prometheus.GaugeValue, value)
}

func (m meter) counter(name, help string, value int64) {
	m.value(name, help, prometheus.CounterValue, float64(value))
}

func (m meter) histogram(name, help string, t timing.Totals) {
	buckets := map[float64]uint64{}
	for i, bound := range timing.Bounds {
		buckets[bound.Seconds()] = t.UpTo[i]
	}
	m.to <- prometheus.MustNewConstHistogram(m.describe(name, help), t.Count, t.Sum.Seconds(), buckets)
}
