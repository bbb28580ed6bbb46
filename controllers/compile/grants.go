package compile

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/broker/policy"
)

// ReasonIssuing is the Problem.Reason of a grant whose certificate is not there yet.
const ReasonIssuing = "Issuing"

// ReasonShutOut is the Ending.Reason of a grant whose JID another grant has revoked.
const ReasonShutOut = "ShutOut"

func revocation(g *v1alpha1.PlatformGrant, now time.Time) Ending {
	if g.Spec.Revoked {
		return Ending{"Revoked", "spec.revoked is true"}
	}
	if mark, marked := g.Annotations[v1alpha1.RevokedAnnotation]; marked {
		return Ending{"RevokedByAnnotation", fmt.Sprintf("it has the annotation %s=%.200q", v1alpha1.RevokedAnnotation, mark)}
	}
	return expiry(g.Spec.ExpiresAt, now)
}

// IsRemote reports whether a grant is for a platform in another domain, which gets no credentials.
func IsRemote(grid *v1alpha1.Grid, g *v1alpha1.PlatformGrant) bool {
	if g.Spec.JID == "" {
		return false
	}
	address, err := policy.ParseJID(g.Spec.JID)
	return err != nil || address.Domainpart() != Domain(grid.Spec.Domain)
}

// IssuesCertificate reports whether a grant's platform gets a certificate from the Grid.
func IssuesCertificate(grid *v1alpha1.Grid, g *v1alpha1.PlatformGrant) bool {
	return len(g.Spec.Credentials.PublicKeys) == 0 && g.Spec.Credentials.PasswordSecretRef == nil && !IsRemote(grid, g)
}

func (c *compiler) compileGrants() {
	grants := oldestFirst(c.Grants)
	verdicts := make([]Verdict, len(grants))
	holders, revokers := make(map[string]string, len(grants)), map[string]string{}
	for i, g := range grants {
		v := VerdictOn(g, c.Now)
		v.Name, v.Problem = c.jid(g)
		holders[v.Name] = cmp.Or(holders[v.Name], g.Name)
		// Deleting the newer of two is how the clash is cleared up, and revokes nothing.
		if v.Ended.Exists() && (v.Ended.Reason != ReasonDeleted || holders[v.Name] == g.Name) {
			revokers[v.Name] = cmp.Or(revokers[v.Name], g.Name)
		}
		verdicts[i] = v
	}
	c.jids, c.tokens = make(map[string]string, len(grants)), map[string]string{}
	c.Policy.Platforms = slices.Grow(c.Policy.Platforms, len(grants))
	for i, g := range grants {
		v := verdicts[i]
		if v.Name != "" {
			c.compileGrant(g, &v, holders[v.Name], revokers[v.Name])
		}
		c.Verdicts[Ref{Grant, g.Name}] = v
	}
}

func (c *compiler) compileGrant(g *v1alpha1.PlatformGrant, v *Verdict, holder, revoker string) {
	platform := policy.Platform{JID: v.Name, Grant: g.Name, ExpiresAt: c.noteExpiry(g.Spec.ExpiresAt), Revoked: revoker != ""}
	if platform.Revoked && !v.Ended.Exists() {
		v.Ended = Ending{ReasonShutOut, fmt.Sprintf("PlatformGrant %q names the same JID and is revoked; delete that one to lift it", revoker)}
	}
	if holder != g.Name {
		v.Problem = Fault("JIDTaken", "spec.jid", "the older PlatformGrant %q has the JID %s; delete one of the two", holder, v.Name)
		return
	}
	c.jids[g.Name] = v.Name
	if !platform.Revoked {
		v.Problem = cmp.Or(v.Problem, c.setRights(&platform, g))
		if v.Problem.Exists() {
			return
		}
		// Without credentials it cannot log in, but its subscriptions go on collecting.
		v.Key, v.Problem = c.setCredentials(&platform, g)
		v.Problem = cmp.Or(c.setTransmitter(&platform, g.Spec.Transmitter), c.setReceiver(&platform, g.Spec.Receiver), v.Problem)
		if problem := c.makeRoom(&platform); problem.Exists() {
			v.Key, v.Problem = "", problem
			return
		}
		v.Admitted, v.Note = true, c.undeclared(&g.Spec.Rights)
	}
	c.Policy.Platforms = append(c.Policy.Platforms, platform)
}

// jid returns the address even along with a Problem, if it has one that could be revoked.
func (c *compiler) jid(g *v1alpha1.PlatformGrant) (string, Problem) {
	if g.Spec.JID == "" {
		return g.Name + "@" + c.Policy.Domain, Problem{} // a resource's name is a normalised localpart
	}
	address, err := policy.ParseJID(g.Spec.JID)
	switch {
	case err != nil:
		return "", Fault("InvalidJID", "spec.jid", "%q is not an address under RFC 7622: %s", g.Spec.JID, err)
	case c.isPeer(address.Domainpart()):
		if !reflect.ValueOf(g.Spec.Credentials).IsZero() || g.Spec.Transmitter != nil || g.Spec.Receiver != nil {
			return address.String(), Fault("InvalidJID", "spec.jid", "%s logs in at its own server, so its grant takes no credentials, transmitter or receiver", address)
		}
	case address.Domainpart() != c.Policy.Domain:
		return address.String(), Fault("UnknownDomain", "spec.jid", "%s is neither the domain of Grid %q nor a valid entry of its spec.peers", address.Domainpart(), c.Grid.Name)
	case address.Localpart() == "":
		return "", Fault("InvalidJID", "spec.jid", "%s is the Grid itself; write name@%[1]s", address)
	}
	return address.String(), Problem{}
}

func (c *compiler) setRights(platform *policy.Platform, g *v1alpha1.PlatformGrant) Problem {
	addRights(&platform.Rights, &g.Spec.Rights)
	roles := c.Grid.Spec.Roles
	for n, name := range g.Spec.Roles {
		if slices.Contains(g.Spec.Roles[:n], name) {
			continue
		}
		i := slices.IndexFunc(roles, func(role v1alpha1.Role) bool { return role.Name == name })
		if i < 0 {
			return Fault("UnknownRole", "spec.roles", "role %q is not in Grid %q; add it to the Grid's spec.roles", name, c.Grid.Name)
		}
		addRights(&platform.Rights, &roles[i].Rights)
	}
	return Problem{}
}

func addRights(to *policy.Rights, from *v1alpha1.Rights) {
	add := func(patterns []string, more []v1alpha1.Node) []string {
		for _, pattern := range more {
			patterns = append(patterns, string(pattern))
		}
		return patterns
	}
	to.Publish, to.Subscribe = add(to.Publish, from.Publish), add(to.Subscribe, from.Subscribe)
	to.Own, to.Create = add(to.Own, from.Own), add(to.Create, from.CreateTopics)
	to.ReadOnly = to.ReadOnly || from.ReadOnly
}

// undeclared is not a Problem, since such a topic may be created over XMPP.
func (c *compiler) undeclared(rights *v1alpha1.Rights) string {
	var missing []string
	for _, node := range slices.Concat(rights.Publish, rights.Subscribe, rights.Own) {
		if !c.nodes[string(node)] && !strings.Contains(string(node), "*") {
			missing = append(missing, fmt.Sprintf("%q", node))
		}
	}
	slices.Sort(missing)
	return list(slices.Compact(missing))
}

func (c *compiler) setCredentials(platform *policy.Platform, g *v1alpha1.PlatformGrant) (issuedKey string, problem Problem) {
	credentials := &g.Spec.Credentials
	for _, key := range credentials.PublicKeys {
		platform.Keys = append(platform.Keys, normalPin(key))
	}
	if ref := credentials.PasswordSecretRef; ref != nil {
		const field = "spec.credentials.passwordSecretRef"
		password, problem := c.secret(field, *ref)
		if problem.Exists() {
			return "", problem
		}
		var err error
		if platform.Password, err = c.Passwords.derive(c.Policy.Grid, platform.JID, password); err != nil {
			return "", Fault("InvalidSecret", field, "%s", err)
		}
	}
	if !IssuesCertificate(c.Grid, g) {
		return "", Problem{}
	}
	if issuedKey = c.IssuedKey(g); issuedKey == "" {
		return "", Waiting(ReasonIssuing, "", "waiting for cert-manager to issue the certificate")
	}
	platform.Keys = []string{issuedKey}
	return issuedKey, Problem{}
}

// secret passes over the line end and the byte-order mark that a file leaves on a value.
func (c *compiler) secret(field string, ref v1alpha1.SecretKeyReference) (string, Problem) {
	value, found := c.Secret(ref)
	if !found {
		return "", Waiting("SecretNotFound", field, "waiting for Secret %q with the key %q", ref.Name, ref.Key)
	}
	text := strings.TrimRight(strings.TrimPrefix(string(value), "\uFEFF"), "\r\n")
	if text == "" {
		return "", Fault("InvalidSecret", field, "the key %q of Secret %q is empty", ref.Key, ref.Name)
	}
	return text, Problem{}
}

// normalPin turns either spelling that the schema allows into that of policy.Pin.
func normalPin(pin string) string {
	if len(pin) == len("sha256:")+hex.EncodedLen(32) {
		return strings.ToLower(pin)
	}
	hash := strings.TrimRight(strings.TrimPrefix(pin, "sha256:"), "=")
	if decoded, err := base64.RawStdEncoding.DecodeString(hash); err == nil && len(decoded) == 32 {
		hash = hex.EncodeToString(decoded)
	}
	return "sha256:" + strings.ToLower(hash)
}
