package controllers

import (
	"context"
	"fmt"

	"sigs.k8s.io/controller-runtime/pkg/manager"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

func setupTopics(mgr manager.Manager, o *operator) error {
	m := &member[*v1alpha1.Topic]{
		operator: o, kind: compile.Topic, empty: &v1alpha1.Topic{}, act: reportTopic,
		status: func(t *v1alpha1.Topic) *v1alpha1.Status { return &t.Status.Status },
		finish: func(t *v1alpha1.Topic, s standing, confirmed bool) {
			t.Status.Node = compile.HeldNode(t, s.Verdict, confirmed)
		},
	}
	return m.builder(mgr).Complete(m)
}

func reportTopic(_ context.Context, topic *v1alpha1.Topic, s standing) (outcome, error) {
	node := compile.NodeOf(topic)
	topic.Status.PendingSubscriptions, topic.Status.Chains = nil, nil
	if s.Problem.Exists() {
		return outcome{}, s.Problem
	}
	topic.Status.PendingSubscriptions = s.state.Pending[node]
	if n := s.state.Excluded[node]; n > 0 && s.confirmed() {
		return outcome{}, compile.Fault("ItemsExcluded", "spec.allowedLabels",
			"this would exclude %d stored items, so the earlier list still applies; set purgeExcludedItems to erase them", n)
	}
	ready := outcome{"Served", "the broker serves the topic"}
	if n := len(topic.Status.PendingSubscriptions); n > 0 {
		ready.message += fmt.Sprintf("; subscriptions waiting for approval: %d", n)
	}
	for _, chain := range s.state.Chains[node] {
		topic.Status.Chains = append(topic.Status.Chains, v1alpha1.ChainStatus{Service: chain.Service, Node: chain.Node, Subscribed: chain.Trouble == "", Message: chain.Trouble})
		if chain.Trouble != "" {
			ready.message += fmt.Sprintf("; nothing comes from %q: %s", chain.Node, chain.Trouble)
		}
	}
	return ready, nil
}
