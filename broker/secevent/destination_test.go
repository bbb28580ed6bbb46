package secevent

import (
	"net/http"
	"testing"
	"time"
)

// This calls only the function that decides. Nothing is dialled.
func TestLinkLocalDestinationsAreRefused(t *testing.T) {
	for address, allowed := range map[string]bool{
		"169.254.169.254:443": false, "[::ffff:169.254.0.1]:443": false, "[fe80::1%eth0]:443": false, "[64:ff9b::a9fe:a9fe]:443": false,
		"[fd00:ec2::254]:443": false, "0.0.0.0:443": false, "[::]:443": false, "224.0.0.1:443": false, "not an address": false,
		"192.0.2.1:443": true, "10.0.0.1:443": true, "127.0.0.1:443": true, "[2001:db8::1]:443": true,
	} {
		if err := checkDestination(address); (err == nil) != allowed {
			t.Errorf("%s: %v", address, err)
		}
	}
	if _, err := newRequest(t.Context(), http.MethodPost, "http://app.example/events", nil); err == nil {
		t.Error("plain HTTP was accepted")
	}
}

func TestRetryAfterIsReadInBothFormsAndCapped(t *testing.T) {
	for header, want := range map[string]time.Duration{
		"7": 7 * time.Second, "999999": time.Hour, "Fri, 01 Jan 2100 00:00:00 GMT": time.Hour, "-1": 0, "soon": 0, "": 0,
	} {
		if got := retryAfter(header); got != want {
			t.Errorf("%q gives %s", header, got)
		}
	}
}
