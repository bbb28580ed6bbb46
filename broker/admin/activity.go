package admin

import (
	"context"
	"net/http"
	"time"
)

const pathActivity = "/v1/activity"

// Activity is who is connected and who is behind.
type Activity struct {
	Connections []Connection `json:"connections"`
	Backlogs    []Backlog    `json:"backlogs"`
}

// Connection is a platform's session.
type Connection struct {
	Address string    `json:"address"`
	Remote  string    `json:"remote,omitempty"` // empty while it waits to be resumed
	Since   time.Time `json:"since"`
}

// Backlog is the number of events that a subscriber has not confirmed.
type Backlog struct {
	Topic      string `json:"topic"`
	Subscriber string `json:"subscriber"`
	Events     int64  `json:"events"`
}

// ActivityHandler serves a broker's Activity without authentication, so serve it
// only on loopback. Kubernetes then decides who may ask, by who may forward a port.
func ActivityHandler(activity func() (Activity, error)) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+pathActivity, func(w http.ResponseWriter, _ *http.Request) {
		result, err := activity()
		respond(w, result, err)
	})
	return mux
}

// ActivityAt asks the ActivityHandler at the given address.
func ActivityAt(ctx context.Context, address string) (Activity, error) {
	c := &Client{base: "http://" + address, http: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
	var activity Activity
	err := c.call(ctx, http.MethodGet, pathActivity, nil, &activity)
	return activity, err
}
