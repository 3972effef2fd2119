<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS, for a composed drone with ros.swarm_domain. A process has one profile, so this one has the shared memory
     of on_board.xml and the radio's settings of wifi.xml. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>memory</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>radio</transport_id>
      <type>UDPv4</type>
      <receiveBufferSize>4194304</receiveBufferSize>
      <non_blocking_send>true</non_blocking_send>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="composed" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>memory</transport_id>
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
