# Benchmarks.

.PHONY: bench
bench: cluster-tools ## Measure against ejabberd and Prosody, and at scale; BENCH picks benchmarks by pattern
	hack/debian-packages ejabberd prosody postgresql
	cd test/bench && go test -tags bench -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 2h $(BENCH_FLAGS)
