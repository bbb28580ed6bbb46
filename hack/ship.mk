# Images, the chart and the tests on a full node.
