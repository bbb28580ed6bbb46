// Command example publishes a file as one platform and receives it as another.
// With the samples running under gridctl dev:
//
//	go run ./client/example state/siem state/soar docs/examples/incident.xml
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/xmppgrid/xmppgrid/client"
)

const topic = "incidents"

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: example PROVIDER-CREDENTIALS CONSUMER-CREDENTIALS FILE")
	}
	if err := run(os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

func run(providerDir, consumerDir, file string) error {
	ctx, done := context.WithCancel(context.Background())
	defer done()

	consumer, err := client.Connect(ctx, consumerDir)
	if err != nil {
		return err
	}
	defer consumer.Close()
	subscription, err := consumer.Subscribe(ctx, topic)
	if err != nil {
		return err
	}
	defer subscription.Close()

	provider, err := client.Connect(ctx, providerDir)
	if err != nil {
		return err
	}
	defer provider.Close()
	report, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	id, err := provider.Publish(ctx, topic, client.Item{Payload: report})
	if err != nil {
		return err
	}

	err = subscription.Receive(ctx, func(e client.Event) error {
		fmt.Printf("%s %s %q, %d bytes, %s\n", e.Publisher, e.Kind, e.ID, len(e.Payload), e.Label)
		if e.ID == id {
			done()
		}
		return nil // which confirms the event
	})
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}
