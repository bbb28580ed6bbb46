<?xml version="1.0" encoding="UTF-8"?>
<IODEF-Document version="2.00" xml:lang="en" xmlns="urn:ietf:params:xml:ns:iodef-2.0">
  <Incident purpose="reporting" restriction="amber">
    <IncidentID name="soc.security-grid.example">2026-0412</IncidentID>
    <GenerationTime>2026-04-12T08:15:00Z</GenerationTime>
    <Description>Credential stuffing against the VPN gateway from 203.0.113.0/24</Description>
    <Contact type="organization" role="creator">
      <Email><EmailTo>soc@security-grid.example</EmailTo></Email>
    </Contact>
  </Incident>
</IODEF-Document>
