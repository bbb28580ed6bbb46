package pubsub

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/broker/label"
	"github.com/xmppgrid/xmppgrid/broker/payload"
	"github.com/xmppgrid/xmppgrid/broker/policy"
	"github.com/xmppgrid/xmppgrid/broker/topics"
)

const (
	formNodeConfig = nsPubSub + "#node_config"
	// maxText bounds a title or a description.
	maxText = 1024
	// maxSeconds, about 100 years, bounds a duration.
	maxSeconds = 3_000_000_000
)

// setting is a field of the node configuration, bound to one TopicConfig.
type setting struct {
	field
	set func(field) error
}

// settings returns the node configuration as a platform with the given view of
// the catalog reads and writes it.
func settings(c *policy.TopicConfig, labels labelView) []setting {
	return append(plainSettings(c),
		labels.single("sec-label#label", "Who can see that the topic exists", &c.Label),
		labels.multi("sec-label#clearance", "Labels that items may have (none: all)", &c.AllowedLabels),
		labels.single("sec-label#default-label", "Label of unlabelled items", &c.DefaultLabel),
		boolSetting("xmppgrid#label_from_payload", "Honour the TLP marking inside IODEF and STIX", &c.LabelFromPayload),
	)
}

func plainSettings(c *policy.TopicConfig) []setting {
	sendLast := map[bool]string{false: "never", true: "on_sub"}
	return []setting{
		textSetting("pubsub#title", "Title", &c.Title),
		textSetting("pubsub#description", "Description", &c.Description),
		{field{name: "pubsub#type", kind: "text-single", label: "Payload type", values: one(c.PayloadType.Namespace())}, func(f field) (err error) {
			if value := strings.TrimSpace(f.value()); value != c.PayloadType.Namespace() && value != "" {
				c.PayloadType, err = payload.ParseType(value)
			}
			return err
		}},
		choice("pubsub#access_model", "Who may subscribe", string(c.AccessModel), []string{string(policy.Whitelist), string(policy.Authorize)},
			badAccessModel, func(value string) { c.AccessModel = policy.AccessModel(value) }),
		choice("pubsub#node_type", "Node type", "leaf", []string{"leaf"}, noCollections, func(string) {}),
		choice("pubsub#send_last_published_item", "When to send the last published item", sendLast[c.SendLastItem], []string{"never", "on_sub"},
			topics.Invalid, func(value string) { c.SendLastItem = value == "on_sub" }),
		boolSetting("pubsub#persist_items", "Keep items for queries", &c.PersistItems),
		boolSetting("pubsub#deliver_payloads", "Deliver payloads with notifications", &c.DeliverPayloads),
		boolSetting("pubsub#notify_retract", "Notify when an item is retracted", &c.NotifyRetract),
		boolSetting("pubsub#notify_config", "Notify when the configuration changes", &c.NotifyConfig),
		number("pubsub#max_items", "Items to keep", int64(c.MaxItems), policy.MaxItemsLimit, policy.MaxItemsLimit, func(n int64) { c.MaxItems = int(n) }),
		number("pubsub#item_expire", "Seconds until an item expires", int64(c.ItemExpiry/time.Second), maxSeconds, 0,
			func(n int64) { c.ItemExpiry = time.Duration(n) * time.Second }),
		number("xmppgrid#retention", "Seconds that undelivered events wait", int64(c.Retention/time.Second), maxSeconds, maxSeconds,
			func(n int64) { c.Retention = time.Duration(n) * time.Second }),
	}
}

func textSetting(name, title string, text *string) setting {
	return setting{field{name: name, kind: "text-single", label: title, values: one(*text)}, func(f field) error {
		if len(f.value()) > maxText {
			return fmt.Errorf("it can be at most %d bytes long", maxText)
		}
		*text = f.value()
		return nil
	}}
}

func boolSetting(name, title string, on *bool) setting {
	return setting{field{name: name, kind: "boolean", label: title, values: flag(*on)}, func(f field) error {
		value, ok := boolean(cmp.Or(strings.TrimSpace(f.value()), "0"))
		if !ok {
			return fmt.Errorf("%.50q is not 0, 1, false or true", f.value())
		}
		*on = value
		return nil
	}}
}

func choice(name, title, current string, options []string, reason policy.Reason, set func(string)) setting {
	return setting{field{name: name, kind: "list-single", label: title, values: one(current), options: options}, func(f field) error {
		value := strings.TrimSpace(f.value())
		if !slices.Contains(options, value) {
			return policy.Refuse(reason, "%s must be %s, not %.50q", name, strings.Join(options, " or "), value)
		}
		set(value)
		return nil
	}}
}

// number is a field from 1 to highest, in which "max" stands for unlimited.
func number(name, title string, current, highest, unlimited int64, set func(int64)) setting {
	shown := strconv.FormatInt(current, 10)
	if current == unlimited {
		shown = "max"
	}
	return setting{field{name: name, kind: "text-single", label: title, values: one(shown)}, func(f field) error {
		value := strings.TrimSpace(f.value())
		n, err := strconv.ParseInt(value, 10, 64)
		if value == "max" || value == "0" && unlimited == 0 {
			n = unlimited
		} else if err != nil || n < 1 || n > highest {
			return fmt.Errorf(`%.50q is not "max" or a number from 1 to %d`, value, highest)
		}
		set(n)
		return nil
	}}
}

func fieldsOf(settings []setting) []field {
	fields := make([]field, len(settings))
	for i, s := range settings {
		fields[i] = s.field
	}
	return fields
}

// applyForm sets the submitted fields. As XEP-0004 §3.3 asks it passes over
// those it does not know, except ones that were meant to restrict by label.
func applyForm(settings []setting, form submission, reason policy.Reason) error {
	for _, f := range form {
		var err error
		if i := slices.IndexFunc(settings, func(s setting) bool { return s.name == f.name }); i >= 0 {
			err = settings[i].set(f)
		} else if strings.HasPrefix(f.name, "sec-label#") && len(f.values) > 0 {
			return policy.Refuse(reason, "%.100s is not supported; choose labels from the catalog", f.name)
		}
		if _, refused := err.(*policy.Refusal); refused { //nolint:errorlint // a setting does not wrap it
			return err
		} else if err != nil {
			return policy.Refuse(reason, "%s: %s", f.name, err)
		}
	}
	return nil
}

// catalogPrefix starts the value of a label in a form (XEP-0314 §7.1).
const catalogPrefix = "Catalog:"

// labelView is the part of the catalog that one platform may know of.
type labelView struct {
	catalog *label.Catalog
	known   label.Set
}

func (r *request) labelView() labelView {
	view := labelView{catalog: r.rules.Catalog}
	if m := r.rules.Member(r.platform); m != nil {
		view.known = m.Clearance
	}
	return view
}

func (v labelView) values(set label.Set) []string {
	names := v.catalog.Names(set.Intersect(v.known))
	for i, name := range names {
		names[i] = catalogPrefix + name
	}
	return names
}

func (v labelView) parse(values []string) (label.Set, error) {
	var ids []label.ID
	for _, value := range values {
		l, err := v.catalog.Named(strings.TrimPrefix(strings.TrimSpace(value), catalogPrefix))
		if err != nil || !v.known.Has(l.ID) {
			return nil, fmt.Errorf("%.100q is not a label that this platform is cleared for", value)
		}
		ids = append(ids, l.ID)
	}
	return label.NewSet(ids...), nil
}

func (v labelView) multi(name, title string, set *label.Set) setting {
	return setting{field{name: name, kind: "list-multi", label: title, values: v.values(*set), options: v.values(v.known)}, func(f field) (err error) {
		*set, err = v.parse(f.values)
		return err
	}}
}

func (v labelView) single(name, title string, id *label.ID) setting {
	return setting{field{name: name, kind: "list-single", label: title, values: v.values(label.Set{*id}), options: v.values(v.known)}, func(f field) error {
		set, err := v.parse(f.values)
		switch {
		case err != nil:
			return err
		case *id != 0 && !v.known.Has(*id):
			// The form showed nothing here, and must not lower what it did not show.
		case len(set) > 1:
			return fmt.Errorf("it takes one label, not %d", len(set))
		case len(set) == 1:
			*id = set[0]
		default:
			*id = 0
		}
		return nil
	}}
}
