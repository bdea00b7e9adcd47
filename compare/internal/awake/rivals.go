package awake

import (
	"cmp"
	"math"
	"slices"

	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// The rivals of the thesis's section 6.4.3.

// atRandom takes peers that answer now. If too few do, it takes others too, as
// an owner would that went on asking.
func (r *Run) atRandom(n int) (chosen []placement.Peer) {
	for _, i := range r.random.Perm(len(r.online)) {
		chosen = append(chosen, r.online[i])
	}
	for _, i := range r.random.Perm(len(r.lives)) {
		if p := numbered(i, nil); !slices.Contains(r.online, p) {
			chosen = append(chosen, p)
		}
	}
	return chosen[:min(n, len(chosen))]
}

func dot(a, b *availability.Hours) (sum float64) {
	for i := range a {
		sum += float64(a[i]) * float64(b[i])
	}
	return sum
}

func norm(h *availability.Hours) float64 { return math.Sqrt(dot(h, h)) }

func mostAvailableFirst(peers []placement.Peer) []placement.Peer {
	peers = slices.Clone(peers)
	slices.SortStableFunc(peers, func(a, b placement.Peer) int { return cmp.Compare(norm(&b.Profile.Hours), norm(&a.Profile.Hours)) })
	return peers
}

// byCluster forms n clusters by the norms of the vectors, gives each a share of
// the replicas by the norm of its mean vector, and takes the best of each.
func byCluster(peers []placement.Peer, n int) (chosen []placement.Peer) {
	n = min(n, len(peers))
	clusters := kMeans(mostAvailableFirst(peers), n)
	weights, taken := make([]float64, n), make([]int, n)
	for i, cluster := range clusters {
		var mean availability.Hours
		for _, p := range cluster {
			for hour, chance := range p.Profile.Hours {
				mean[hour] += chance / float32(len(cluster))
			}
		}
		weights[i] = norm(&mean)
	}
	// The thesis does not say how shares are rounded. The highest averages
	// favour the better clusters.
	for range n {
		next, highest := 0, -1.0
		for i, cluster := range clusters {
			if average := weights[i] / float64(taken[i]+1); taken[i] < len(cluster) && average > highest {
				next, highest = i, average
			}
		}
		chosen = append(chosen, clusters[next][taken[next]])
		taken[next]++
	}
	return chosen
}

// kMeans starts from evenly spaced peers, and keeps their order within a cluster.
func kMeans(sorted []placement.Peer, k int) [][]placement.Peer {
	const rounds = 20
	norms, centres := make([]float64, len(sorted)), make([]float64, k)
	for i, p := range sorted {
		norms[i] = norm(&p.Profile.Hours)
	}
	for i := range centres {
		centres[i] = norms[(2*i+1)*len(sorted)/(2*k)]
	}
	clusters := make([][]placement.Peer, k)
	for range rounds {
		sums := make([]float64, k)
		for c := range clusters {
			clusters[c] = clusters[c][:0]
		}
		for i, p := range sorted {
			nearest := 0
			for c, centre := range centres {
				if math.Abs(norms[i]-centre) < math.Abs(norms[i]-centres[nearest]) {
					nearest = c
				}
			}
			clusters[nearest], sums[nearest] = append(clusters[nearest], p), sums[nearest]+norms[i]
		}
		for c, cluster := range clusters {
			if len(cluster) > 0 {
				centres[c] = sums[c] / float64(len(cluster))
			}
		}
	}
	return clusters
}

// byCorrelation gives half of the replicas to the most available peers, and pairs
// each with the peer that is least correlated with it, the more available of equals.
func byCorrelation(peers []placement.Peer, n int) []placement.Peer {
	n = min(n, len(peers))
	sorted := mostAvailableFirst(peers)
	chosen, rest := slices.Clone(sorted[:(n+1)/2]), sorted[(n+1)/2:]
	for _, premier := range chosen[:n/2] {
		partner := slices.MinFunc(rest, func(a, b placement.Peer) int {
			return cmp.Compare(correlation(&premier.Profile.Hours, &a.Profile.Hours), correlation(&premier.Profile.Hours, &b.Profile.Hours))
		})
		chosen = append(chosen, partner)
		rest = slices.DeleteFunc(rest, func(p placement.Peer) bool { return p == partner })
	}
	return chosen
}

// correlation is Pearson's, and 0 if a vector is flat. The plain product of two
// vectors would always pair a peer with the least available one.
func correlation(a, b *availability.Hours) float64 {
	centred := func(h availability.Hours) *availability.Hours {
		mean := float32(h.Mean())
		for i := range h {
			h[i] -= mean
		}
		return &h
	}
	a, b = centred(*a), centred(*b)
	if scale := norm(a) * norm(b); scale > 1e-6 {
		return dot(a, b) / scale
	}
	return 0
}
