// Package bench measures the broker against ejabberd and Prosody, and the broker
// and the operator at scale. `make bench` runs it, and docs/performance.md has the
// method and the figures.
package bench
