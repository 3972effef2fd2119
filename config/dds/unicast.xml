<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS, for a network without multicast. Copy it, list every drone under initialPeersList, and name the copy in
     FASTRTPS_DEFAULT_PROFILES_FILE (Fast DDS up to 2.14: Humble, Jazzy) or FASTDDS_DEFAULT_PROFILES_FILE (later).
     After Humble, the setting ros.swarm_peers does the same for comm alone, with no file. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>radio</transport_id>
      <type>UDPv4</type>
      <non_blocking_send>true</non_blocking_send>
      <maxInitialPeersRange>16</maxInitialPeersRange>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="unicast" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>radio</transport_id>
      </userTransports>
      <builtin>
        <discovery_config>
          <leaseDuration><sec>60</sec></leaseDuration>
          <leaseAnnouncement><sec>0</sec><nanosec>500000000</nanosec></leaseAnnouncement>
        </discovery_config>
        <metatrafficUnicastLocatorList>
          <locator><udpv4/></locator>
        </metatrafficUnicastLocatorList>
        <initialPeersList>
          <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
          <!-- <locator><udpv4><address>192.0.2.11</address></udpv4></locator> -->
        </initialPeersList>
      </builtin>
    </rtps>
  </participant>
</profiles>
