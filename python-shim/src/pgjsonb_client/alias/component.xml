<component prefix="pgjsonb_client.config">
  <import package="ZODB"/>
  <import package="ZEO"/>

  <sectiontype name="pgjsonbclient" datatype=".Section" implements="ZODB.storage">
    <description>
      A storage on pgjsonb-storaged. Give `server` to use running daemons, or `dsn` to start a private one.
    </description>

    <multikey name="server" datatype="socket-connection-address"/>
    <section type="ssl" name="*" attribute="ssl"/>
    <key name="storage"/>
    <key name="name"/>
    <key name="cache-size" datatype=".byte_size"/>
    <key name="cache-path" attribute="cache"/>
    <key name="client"/>
    <key name="var"/>
    <key name="blob-dir"/>
    <key name="blob-cache-size" datatype=".byte_size"/>
    <key name="shared-blob-dir" datatype="boolean"/>
    <key name="read-only" datatype="boolean"/>
    <key name="read-only-fallback" datatype="boolean"/>
    <key name="wait" datatype="boolean"/>
    <key name="wait-timeout" datatype="float"/>
    <key name="read-ahead" datatype="boolean"/>
    <key name="server-sync" datatype="boolean"/>
    <key name="client-label"/>
    <key name="accept-lost-blobs" datatype="boolean"/>

    <!-- Without effect, so that a zeoclient section needs only its name changed. -->
    <key name="blob-cache-size-check"/>
    <key name="min-disconnect-poll"/>
    <key name="max-disconnect-poll"/>
    <key name="drop-cache-rather-verify"/>
    <key name="username"/>
    <key name="password"/>
    <key name="realm"/>

    <!-- The private daemon's flags. -->
    <key name="dsn"/>
    <key name="data-dir"/>
    <key name="history-mode"/>
    <key name="retention"/>
    <key name="pack-every"/>
    <key name="pack-days"/>
    <key name="transaction-timeout"/>
    <key name="log-level"/>
    <key name="blob-threshold" datatype=".threshold"/>
    <key name="blob-cache-dir"/>
    <key name="s3-bucket"/>
    <key name="s3-prefix"/>
    <key name="s3-endpoint-url"/>
    <key name="s3-region"/>
    <key name="s3-access-key"/>
    <key name="s3-secret-key"/>
    <key name="s3-delete-after"/>
    <key name="s3-timeout"/>
  </sectiontype>
</component>
