apiVersion: v2
name: xmppgrid
description: An operator for XMPP-Grids (RFC 8600), which share security information between platforms
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
