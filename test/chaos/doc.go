// Package chaos injects faults into real broker processes under load, and checks
// that no acknowledged publish is lost and no revoked platform hears more. Run it
// with `make chaos`.
package chaos
