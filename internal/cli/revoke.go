package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/xmppgrid/xmppgrid/api/v1alpha1"
	"github.com/xmppgrid/xmppgrid/controllers/compile"
)

const pollEvery = 50 * time.Millisecond

func revokeCommand(k *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use: "revoke NAME", Args: cobra.ExactArgs(1), ValidArgsFunction: k.complete(compile.Grant),
		Short: "Cut a platform off, and wait until every broker has",
		Long: "Cut a platform off, and wait until every broker has. This sets an annotation on the\n" +
			"PlatformGrant, which a GitOps sync of the unchanged manifest leaves in place.",
	}
	reason := cmd.Flags().String("reason", "", "why, for the record")
	timeout := cmd.Flags().Duration("timeout", time.Minute, "how long to wait for the brokers")
	output := outputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		started := time.Now()
		grant, err := k.markRevoked(cmd.Context(), args[0], *reason)
		if err == nil {
			err = k.awaitRevoked(cmd.Context(), grant, *timeout)
		}
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		if output.json() {
			return printJSON(out, map[string]any{"name": grant.Name, "jid": grant.Status.JID, "revoked": true, "enforcedAt": grant.Status.LastRevoked}, "  ")
		}
		printLine(out, "PlatformGrant %q is revoked: every broker has shut %s out (%s).", grant.Name, grant.Status.JID, time.Since(started).Round(time.Millisecond))
		printLine(out, "To make it permanent, set spec.revoked: true in its manifest, or delete the manifest.")
		printLine(out, "To lift it: kubectl -n %s annotate platformgrant %s %s-", grant.Namespace, grant.Name, v1alpha1.RevokedAnnotation)
		if own := grant.Spec.Credentials; len(own.PublicKeys) > 0 || own.PasswordSecretRef != nil || grant.Spec.Transmitter != nil || grant.Spec.Receiver != nil {
			printLine(out, "The platform's own keys, password and tokens would then work again, so replace those first.")
		}
		return nil
	}
	return cmd
}

func (k *cluster) markRevoked(ctx context.Context, name, reason string) (*v1alpha1.PlatformGrant, error) {
	grant := new(v1alpha1.PlatformGrant)
	if err := k.get(ctx, name, grant); err != nil || metav1.HasAnnotation(grant.ObjectMeta, v1alpha1.RevokedAnnotation) {
		return grant, err
	}
	mark := time.Now().UTC().Format(time.RFC3339Nano)
	if reason != "" {
		mark += ": " + reason
	}
	before := grant.DeepCopy()
	metav1.SetMetaDataAnnotation(&grant.ObjectMeta, v1alpha1.RevokedAnnotation, mark)
	return grant, k.api.Patch(ctx, grant, client.MergeFrom(before), client.FieldOwner("gridctl-revoke"))
}

// awaitRevoked waits for a status about this very mark: an annotation does not
// change the generation, so an older confirmation could look current.
func (k *cluster) awaitRevoked(ctx context.Context, grant *v1alpha1.PlatformGrant, timeout time.Duration) error {
	waitingFor := "the operator has not answered; is it running?"
	err := wait.PollUntilContextTimeout(ctx, pollEvery, timeout, true, func(ctx context.Context) (bool, error) {
		*grant = v1alpha1.PlatformGrant{ObjectMeta: metav1.ObjectMeta{Name: grant.Name}}
		if err := k.get(ctx, grant.Name, grant); err != nil {
			return false, err
		}
		ended, c := compile.VerdictOn(grant, time.Now()).Ended, meta.FindStatusCondition(grant.Status.Conditions, v1alpha1.ConditionRevoked)
		if c != nil && c.Status == metav1.ConditionFalse && c.Message != "" {
			waitingFor = c.Message
		}
		return c != nil && ended.Exists() && c.Status == metav1.ConditionTrue && c.ObservedGeneration == grant.Generation && strings.HasSuffix(c.Message, ended.Message), nil
	})
	if wait.Interrupted(err) {
		return fmt.Errorf("PlatformGrant %q is marked as revoked, but that is NOT enforced yet: %s", grant.Name, waitingFor)
	}
	return err
}
