<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS, for comm on Wi-Fi. Sending never blocks, a new drone is found quickly despite loss, and one that was
     out of reach for under a minute need not be found again. Comm loads this when ros.swarm_domain is set. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>radio</transport_id>
      <type>UDPv4</type>
      <non_blocking_send>true</non_blocking_send>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="wifi" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>radio</transport_id>
      </userTransports>
      <builtin>
        <discovery_config>
          <leaseDuration><sec>60</sec></leaseDuration>
          <!-- Each announcement is 500 bytes to every teammate and ground station, so only the first ones are quick. -->
          <leaseAnnouncement><sec>3</sec><nanosec>0</nanosec></leaseAnnouncement>
          <initialAnnouncements>
            <count>30</count>
            <period><sec>0</sec><nanosec>300000000</nanosec></period>
          </initialAnnouncements>
        </discovery_config>
        <!-- Teammates send their discovery traffic to each of these ports, so a loss seldom holds it up for a second.
             DDS takes the next free port where one is in use. -->
        <metatrafficUnicastLocatorList>
          <locator><udpv4/></locator>
          <locator><udpv4><port>7100</port></udpv4></locator>
          <locator><udpv4><port>7250</port></udpv4></locator>
        </metatrafficUnicastLocatorList>
        <!-- The default, which the list above would otherwise replace. -->
        <metatrafficMulticastLocatorList>
          <locator><udpv4><address>239.255.0.1</address></udpv4></locator>
        </metatrafficMulticastLocatorList>
      </builtin>
    </rtps>
  </participant>
</profiles>
