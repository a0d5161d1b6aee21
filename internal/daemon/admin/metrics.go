package admin

import (
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"

	"github.com/cardd/cardd/internal/daemon/api"
)

const maxScrapes = 8

// metrics gives a caller that has a scope, or asks for labels, only the series of those volumes.
func (h *handler) metrics() http.Handler {
	scrapes := make(chan struct{}, maxScrapes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		passes, err := filterOf(r)
		if err != nil {
			writeFailure(w, err)
			return
		}
		select {
		case scrapes <- struct{}{}:
			defer func() { <-scrapes }()
		default:
			writeFailure(w, api.Errorf(api.ErrUnavailable, "%d scrapes are running, the most allowed; try again", maxScrapes))
			return
		}
		gatherer := h.Metrics
		if !passes(nil) {
			gatherer = prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return h.gatherVolumes(passes) })
		}
		promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	})
}

func (h *handler) gatherVolumes(passes func(labels map[string]string) bool) ([]*dto.MetricFamily, error) {
	namesOne := func(pair *dto.LabelPair) bool {
		if pair.GetName() != "volume" {
			return false
		}
		labels, exists := h.Monitor.LabelsOf(pair.GetValue(), "")
		return exists && passes(labels)
	}
	all, err := h.Metrics.Gather()
	var kept []*dto.MetricFamily
	for _, family := range all {
		series := slices.DeleteFunc(slices.Clone(family.GetMetric()), func(m *dto.Metric) bool { return !slices.ContainsFunc(m.GetLabel(), namesOne) })
		if len(series) > 0 {
			kept = append(kept, &dto.MetricFamily{Name: family.Name, Help: family.Help, Type: family.Type, Metric: series})
		}
	}
	return kept, err
}
