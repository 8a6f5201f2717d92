<component>
  <import package="pgjsonb_client.alias"/>

  <sectiontype name="pgjsonb" extends="pgjsonbclient" implements="ZODB.storage"/>
</component>
