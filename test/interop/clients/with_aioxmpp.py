"""Takes aioxmpp through the workflow of RFC 8600, as a Provider and a Consumer.

Usage: with_aioxmpp.py STATE-FOLDER PORT PROVIDER CONSUMER PASSWORD
"""

import asyncio
import sys

import aioxmpp
import aioxmpp.connector
import aioxmpp.pubsub.xso
import aioxmpp.security_layer
import aioxmpp.xso

DOMAIN = "security-grid.example"
BROKER = aioxmpp.JID.fromstr("broker." + DOMAIN)
IODEF = "urn:ietf:params:xml:ns:iodef-2.0"
NODE = "MILEHost-aioxmpp"

state, port, provider_name, consumer_name, password = sys.argv[1:]


@aioxmpp.pubsub.xso.as_payload_class
class Incident(aioxmpp.xso.XSO):
    TAG = (IODEF, "IODEF-Document")
    number = aioxmpp.xso.ChildText((IODEF, "IncidentID"))


def incident(number):
    document = Incident()
    document.number = number
    return document


def tls_context():
    context = aioxmpp.security_layer.default_ssl_context()
    context.load_verify_locations(f"{state}/ca.crt")
    return context


def platform(name, connector):
    client = aioxmpp.PresenceManagedClient(
        aioxmpp.JID.fromstr(f"{name}@{DOMAIN}"),
        aioxmpp.make_security_layer(password, ssl_context_factory=tls_context),
        override_peer=[("127.0.0.1", int(port), connector)],
        max_initial_attempts=1,
    )
    client.summon(aioxmpp.RosterClient)
    return client, client.summon(aioxmpp.PubSubClient)


async def main():
    provider, publishing = platform(provider_name, aioxmpp.connector.STARTTLSConnector())
    consumer, consuming = platform(consumer_name, aioxmpp.connector.XMPPOverTLSConnector())
    disco = consumer.summon(aioxmpp.DiscoClient)
    events = asyncio.Queue()
    consuming.on_item_published.connect(lambda jid, node, item, **_: events.put_nowait(item))

    async with provider.connected():
        await publishing.create(BROKER, NODE)
        await publishing.change_node_affiliations(BROKER, NODE, [(consumer.local_jid.bare(), "member")])
        async with consumer.connected():
            assert consumer.stream.sm_enabled
            assert NODE in [item.node for item in (await disco.query_items(BROKER)).items]
            info = await disco.query_info(BROKER, node=NODE)
            assert [field.values for field in info.exts[0].fields if field.var == "pubsub#type"] == [[IODEF]]
            await consuming.subscribe(BROKER, NODE)
            generated = await publishing.publish(BROKER, NODE, incident("1"))
            item = await events.get()
            assert (item.id_, item.registered_payload.number) == (generated, "1")

        await publishing.publish(BROKER, NODE, incident("2"), id_="offline")
        async with consumer.connected():
            assert (await events.get()).id_ == "offline"
            stored = await consuming.get_items(BROKER, NODE)
            assert [item.registered_payload.number for item in stored.payload.items] == ["1", "2"]
            await consuming.unsubscribe(BROKER, NODE)
        await publishing.delete(BROKER, NODE)
    print("done")


asyncio.run(asyncio.wait_for(main(), 60))
