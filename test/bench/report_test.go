//go:build bench

package bench

import (
	"flag"
	"fmt"
	"slices"
	"strconv"
	"time"
)

var (
	rounds    = flag.Int("rounds", 5, "rounds of each measurement, of which the median is given")
	roundTime = flag.Duration("round-time", 3*time.Second, "how long a round publishes")
)

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func timed(work func()) float64 {
	started := time.Now()
	work()
	return milliseconds(time.Since(started))
}

// percentile goes by the nearest rank.
func percentile(values []float64, p int) float64 {
	return slices.Sorted(slices.Values(values))[(len(values)*p+99)/100-1]
}

// inTurns measures each subject once to warm it up, and then in turns, so that a
// slow spell of the machine falls on all alike.
func inTurns[S any](subjects []S, measure func(S) float64) [][]float64 {
	samples := make([][]float64, len(subjects))
	for round := range *rounds + 1 {
		for i, subject := range subjects {
			if value := measure(subject); round > 0 {
				samples[i] = append(samples[i], value)
			}
		}
	}
	return samples
}

func once(values ...float64) (samples [][]float64) {
	for _, value := range values {
		samples = append(samples, []float64{value})
	}
	return samples
}

// report prints each subject's median and range, and its ratio to the first.
func report(title string, subjects []string, samples [][]float64) {
	number := func(value float64) string {
		return strconv.FormatFloat(value, 'f', map[bool]int{true: 1}[value < 100], 64)
	}
	fmt.Printf("\n%s\n", title)
	for i, name := range subjects {
		median, spread := percentile(samples[i], 50), ""
		if len(samples[i]) > 1 {
			spread = number(slices.Min(samples[i])) + " to " + number(slices.Max(samples[i]))
		}
		if fmt.Printf("  %-36s %9s  %-18s", name, number(median), spread); i > 0 && median > 0 {
			fmt.Printf(" %6.2f times %s", median/percentile(samples[0], 50), subjects[0])
		}
		fmt.Println()
	}
}
