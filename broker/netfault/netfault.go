// Package netfault describes network failures for a status.
package netfault

import (
	"crypto/x509"
	"errors"
	"net"
)

// Describe leaves out what differs from try to try, such as the local port or the
// time, so that a lasting failure does not keep rewriting a status.
func Describe(err error) string {
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return "cannot look up " + lookup.Name
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return "its certificate has expired or is not yet valid"
	}
	for {
		op, ok := errors.AsType[*net.OpError](err)
		if !ok {
			return err.Error()
		}
		err = op.Err
	}
}
