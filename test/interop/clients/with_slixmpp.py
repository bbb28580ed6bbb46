"""Takes slixmpp through the workflow of RFC 8600, as a Provider and a Consumer.

Usage: with_slixmpp.py STATE-FOLDER PORT PROVIDER CONSUMER MECHANISM [PASSWORD]

MECHANISM is "default" to leave the choice to slixmpp.
"""

import asyncio
import ssl
import sys
import xml.etree.ElementTree as ET

import slixmpp
from slixmpp.exceptions import IqError

DOMAIN = "security-grid.example"
BROKER = "broker." + DOMAIN
IODEF = "urn:ietf:params:xml:ns:iodef-2.0"

state, port, provider_name, consumer_name, mechanism, *password = sys.argv[1:]


async def log_in(name):
    client = slixmpp.ClientXMPP(f"{name}@{DOMAIN}", "".join(password))
    if mechanism != "default":
        client["feature_mechanisms"].use_mech = mechanism
    for plugin in ("0004", "0030", "0059", "0060", "0198", "0199", "0203"):
        client.register_plugin("xep_" + plugin)
    client.ca_certs = f"{state}/ca.crt"
    if not password:
        client.certfile, client.keyfile = f"{state}/{name}.crt", f"{state}/{name}.key"
    elif mechanism == "SCRAM-SHA-1-PLUS":
        client.ssl_context.maximum_version = ssl.TLSVersion.TLSv1_2
    client.events = asyncio.Queue()
    for event in ("pubsub_publish", "pubsub_retract", "pubsub_subscription", "message_xform"):
        client.add_event_handler(event, client.events.put_nowait)
    client.connect(("127.0.0.1", int(port)))
    await client.wait_until("session_start", 20)
    await client.get_roster()
    client.send_presence()
    await client["xep_0199"].ping(DOMAIN)
    return client


def incident(number):
    document = f'<IODEF-Document xmlns="{IODEF}"><IncidentID>{number}</IncidentID></IODEF-Document>'
    return ET.fromstring(document)


async def main():
    provider, consumer = await log_in(provider_name), await log_in(consumer_name)
    node = "MILEHost-" + mechanism

    form = provider["xep_0004"].make_form(ftype="submit")
    form.add_field(var="pubsub#access_model", value="authorize")
    form.add_field(var="pubsub#persist_items", value="1")
    form.add_field(var="pubsub#send_last_published_item", value="never")
    await provider["xep_0060"].create_node(BROKER, node, config=form)

    services = await consumer["xep_0030"].get_items(DOMAIN)
    assert BROKER in [item[0] for item in services["disco_items"]["items"]]
    topics = await consumer["xep_0030"].get_items(BROKER)
    assert node in [item[1] for item in topics["disco_items"]["items"]]
    info = await consumer["xep_0030"].get_info(BROKER, node)
    assert info.xml.find(".//{jabber:x:data}field[@var='pubsub#type']/{jabber:x:data}value").text == IODEF

    result = await consumer["xep_0060"].subscribe(BROKER, node)
    assert result["pubsub"]["subscription"]["subscription"] == "pending"
    request = await provider.events.get()
    answer = provider.make_message(BROKER)
    request["form"].reply()
    request["form"].set_values({"pubsub#allow": True})
    answer.append(request["form"])
    answer.send()
    assert (await consumer.events.get())["pubsub_event"]["subscription"]["subscription"] == "subscribed"

    await provider["xep_0060"].publish(BROKER, node, id="live", payload=incident(1))
    item = (await consumer.events.get())["pubsub_event"]["items"]["item"]
    assert (item["id"], item["payload"][0].text) == ("live", "1")

    await consumer["xep_0199"].ping(DOMAIN)
    consumer["xep_0198"].send_ack()
    await consumer.disconnect()
    await provider["xep_0060"].publish(BROKER, node, id="offline", payload=incident(2))
    consumer = await log_in(consumer_name)
    message = await consumer.events.get()
    assert message["pubsub_event"]["items"]["item"]["id"] == "offline" and message["delay"]["stamp"]

    items = await consumer["xep_0060"].get_items(BROKER, node)
    assert [item["id"] for item in items["pubsub"]["items"]] == ["live", "offline"]
    await provider["xep_0060"].retract(BROKER, node, "live", notify=True)
    assert (await consumer.events.get())["pubsub_event"]["items"]["retract"]["id"] == "live"
    try:
        await consumer["xep_0060"].publish(BROKER, node, payload=incident(3))
        raise AssertionError("the Consumer could publish")
    except IqError as refusal:
        assert refusal.condition == "forbidden"

    await consumer["xep_0060"].unsubscribe(BROKER, node)
    await provider["xep_0060"].delete_node(BROKER, node)
    await consumer["xep_0199"].ping(DOMAIN)
    consumer["xep_0198"].send_ack()
    await asyncio.gather(provider.disconnect(), consumer.disconnect())
    print("done")


asyncio.run(asyncio.wait_for(main(), 60))
